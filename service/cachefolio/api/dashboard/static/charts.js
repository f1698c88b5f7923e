// Two SVG charts over the same steps, each from 0% to 100%.

const MARGIN = { left: 40, right: 4, top: 8, bottom: 22 };
const PIXELS_PER_TICK = 110;

function shape(tag, attributes, text = "") {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.textContent = text;
  return node;
}

function roundSteps(first, last, most) {
  const rough = Math.max(1, (last - first) / most);
  const power = 10 ** Math.floor(Math.log10(rough));
  const stride = power * [1, 2, 5, 10].find((factor) => factor * power >= rough);
  const steps = [];
  for (let step = Math.ceil(first / stride) * stride; step <= last; step += stride) steps.push(step);
  return steps;
}

/** Clear `svg` down to its axes. Return a function from [step, share] pairs to SVG points. */
function drawAxes(svg, samples, messageIfEmpty) {
  const { width, height } = svg.getBoundingClientRect();
  const [first, last] = [samples[0].step, samples.at(-1).step];
  const [left, right, bottom] = [MARGIN.left, width - MARGIN.right, height - MARGIN.bottom];
  const x = (step) => left + ((step - first) / (last - first || 1)) * (right - left);
  const y = (share) => bottom - share * (bottom - MARGIN.top);

  svg.replaceChildren();
  for (const share of [0, 0.25, 0.5, 0.75, 1]) {
    svg.append(
      shape("line", { class: "grid", x1: left, x2: right, y1: y(share), y2: y(share) }),
      shape("text", { x: left - 7, y: y(share) + 4, "text-anchor": "end" }, `${100 * share}%`),
    );
  }
  svg.append(shape("text", { x: left - 7, y: height - 4, "text-anchor": "end" }, "step"));
  for (const step of roundSteps(first, last, Math.max(1, (right - left) / PIXELS_PER_TICK))) {
    const label = step.toLocaleString("en");
    const halfWidth = 3.5 * label.length;
    if (x(step) - halfWidth < left || x(step) + halfWidth > width) continue;
    svg.append(shape("text", { x: x(step), y: height - 4, "text-anchor": "middle" }, label));
  }
  if (messageIfEmpty) {
    const place = { x: (left + right) / 2, y: y(0.6), "text-anchor": "middle" };
    svg.append(shape("text", place, messageIfEmpty));
  }
  return (pairs) => pairs.map(([step, share]) => `${x(step).toFixed(1)},${y(share).toFixed(1)}`).join(" ");
}

export function drawHitRatios(svg, history) {
  const recent = history.recentHitRatios();
  const points = drawAxes(svg, history.samples, recent.length ? "" : "Waiting for requests");
  if (!recent.length) return;
  svg.append(
    shape("polygon", { class: "wash", points: points([[recent[0][0], 0], ...recent, [recent.at(-1)[0], 0]]) }),
    shape("polyline", { class: "recent", points: points(recent) }),
    shape("polyline", { class: "lru", points: points(history.overallHitRatios("lru")) }),
    shape("polyline", { class: "overall", points: points(history.overallHitRatios("misses")) }),
  );
}

export function drawWeights(svg, history, colourOf) {
  const samples = history.samples.filter((sample) => sample.weights);
  const isEmpty = samples.length < 2;
  const message = isEmpty ? "Weights are drawn as requests arrive while this page is open" : "";
  const points = drawAxes(svg, history.samples, message);
  if (isEmpty) return;
  let floor = samples.map(({ step }) => [step, 0]);
  const weights = samples.map((sample) => new Map(sample.weights));
  for (const name of new Set(weights.flatMap((each) => [...each.keys()]))) {
    const ceiling = floor.map(([step, share], index) => [step, share + (weights[index].get(name) ?? 0)]);
    const outline = points([...ceiling, ...floor.toReversed()]);
    const band = shape("polygon", { class: `band ${colourOf(name)}`, points: outline });
    band.append(shape("title", {}, name));
    svg.append(band);
    floor = ceiling;
  }
}
