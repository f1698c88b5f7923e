// Showing one cache. Whatever comes from the service enters the page as text, never as markup.

import { drawHitRatios, drawWeights } from "./charts.js";

const COLOURS = 10;
const MOST_VICTIMS_SHOWN = 20;

export const byId = (id) => document.getElementById(id);

const count = (number) => (Math.round(number) || 0).toLocaleString("en");
const percent = (part, whole = 1) => (whole ? `${((100 * part) / whole).toFixed(1)}%` : "–");

/** Spell out control characters, which would otherwise hide or reorder what is around them. */
const visible = (text) =>
  text.replace(/[\p{Cc}\p{Bidi_Control}]/gu, (each) => `\\u{${each.codePointAt(0).toString(16)}}`);

function element(tag, className, ...children) {
  const node = Object.assign(document.createElement(tag), { className });
  node.append(...children);
  return node;
}

const cell = (...rest) => element("td", ...rest);
const keyCell = (text) => Object.assign(cell("key", visible(text)), { title: visible(text) });

export function showCache({ status, steps, history }) {
  const names = status.predictors.map((predictor) => predictor.name);
  const colourOf = (name) => `colour-${names.includes(name) ? names.indexOf(name) % COLOURS : COLOURS - 1}`;
  showFigures(status, history);
  showSavings(status);
  showHints(status);
  showGuard(status);
  drawHitRatios(byId("hit-chart"), history);
  drawWeights(byId("weight-chart"), history, colourOf);
  byId("weight-legend").replaceChildren(...names.map((name) => element("li", colourOf(name), name)));
  byId("predictors").replaceChildren(...status.predictors.map((each) => predictorRow(each, colourOf)));

  // Rows that are replaced lose the selection and the tooltip, so leave them while nothing happens.
  const rows = steps.toReversed().map((step) => stepRow(step, colourOf));
  const none = cell("quiet", status.steps ? "The feed does not hold them." : "No requests yet.");
  none.colSpan = 5;
  const body = element("tbody", "", ...(rows.length ? rows : [element("tr", "", none)]));
  body.id = "recent";
  if (!body.isEqualNode(byId("recent"))) byId("recent").replaceWith(body);
}

function showFigures(status, { stepsPerSecond }) {
  const departures = Object.entries(status.departures).filter(([, number]) => number);
  const declined = status.declined ? ` (${count(status.declined)} declined)` : "";
  const texts = {
    settings: settingsInWords(status),
    "hit-ratio": percent(status.hits, status.hits + status.misses),
    hits: `${count(status.hits)} hits, ${count(status.misses)} misses${declined}`,
    "time-saved": duration(status.time_saved),
    steps: count(status.steps),
    rate: stepsPerSecond === null ? "" : `${count(stepsPerSecond)} a second`,
    used: percent(status.used, status.capacity),
    entries: [
      `${count(status.used)} of ${count(status.capacity)}`,
      status.entries !== status.used && `${count(status.entries)} entries`,
      status.pinned && `${count(status.pinned)} pinned`,
    ].filter(Boolean).join(", "),
    departures: departures.map(([cause, number]) => `${count(number)} ${cause}`).join(", "),
  };
  for (const [id, text] of Object.entries(texts)) byId(id).textContent = text;
  byId("time-saved").parentElement.hidden = !status.values;
  byId("saved").parentElement.hidden = status.values;
}

function duration(seconds) {
  const [unit, length] = seconds >= 7200 ? ["h", 3600] : seconds >= 120 ? ["min", 60] : ["s", 1];
  return `${(seconds / length).toLocaleString("en", { maximumFractionDigits: 1 })} ${unit}`;
}

function settingsInWords({ strategy, learner, m, bypass }) {
  const followed = strategy === "bandit" ? "a predictor drawn at random by weight" : "the predictor with the most weight";
  const memory = learner === "hedge" ? "old misses count as much as new ones" : "a predictor that did badly can soon come back";
  const delay = m === 2 ? "whenever it is queried" : `once it has been queried ${m - 1} times in a row`;
  return [
    `The cache follows ${followed} (strategy ${strategy}).`,
    `Misses cost weight, and ${memory} (learner ${learner}).`,
    `A predictor shows its keys ${delay} (m\u00a0=\u00a0${m}).`,
    bypass ? "A key may be declined if it is worth less than what it would evict (bypass)." : "",
  ].join(" ");
}

/** LRU is seen only at the steps that query it, so its misses are an estimate between two bounds. */
function showSavings({ predictors, misses }) {
  const lru = predictors.find(({ name }) => name === "lru");
  byId("lru-legend").hidden = !lru;
  if (!lru?.estimated_misses) {
    Object.assign(byId("saved"), { textContent: "–", className: "", title: "" });
    byId("saved-detail").textContent = lru ? "" : "Needs lru in the portfolio";
    return;
  }
  const [low, high] = [lru.estimated_misses_low, lru.estimated_misses_high];
  const saving = Math.round(100 * (1 - misses / lru.estimated_misses));
  Object.assign(byId("saved"), {
    textContent: saving ? `${Math.abs(saving)}% ${saving > 0 ? "fewer" : "more"}` : "About the same",
    // A colour only where the bounds leave no doubt.
    className: saving > 0 && low > misses ? "good" : saving < 0 && misses > high ? "bad" : "",
    title: `LRU would have missed ${count(low)} to ${count(high)}`,
  });
  byId("saved-detail").textContent = `${count(misses)} here, about ${count(lru.estimated_misses)} with LRU`;
}

/** Set the best predictor that reads hints beside the best that ignores them. */
function showHints({ hinted, predictors }) {
  byId("hints").hidden = !hinted;
  const ranked = predictors.toSorted((one, other) => other.weight - one.weight);
  const [reader, blind] = [true, false].map((reads) => ranked.find((each) => each.reads_hints === reads));
  let verdict = "No predictor has said that it reads them.";
  if (reader) verdict = `${reader.name} is winning, and reads them.`;
  if (reader && reader !== ranked[0]) verdict = `${blind.name} is winning without them, ahead of ${reader.name}.`;
  else if (reader && blind) {
    const [ours, theirs] = [reader, blind].map((each) => count(each.estimated_misses));
    verdict += ` It has about ${ours} misses; ${blind.name}, the best that ignores them, has ${theirs}.`;
  }
  byId("hints").textContent = `Hints came ${hinted === 1 ? "once" : `${count(hinted)} times`}. ${verdict}`;
}

function showGuard({ guard, steps }) {
  byId("guard").hidden = !guard;
  if (!guard) return;
  const times = guard.spells === 1 ? "once" : `${count(guard.spells)} times`;
  byId("guard").textContent = guard.spells
    ? `The guard has taken charge ${times}, for ${percent(guard.steps, steps)} of the steps.`
    : "The vote has made every decision: the guard has not had to take charge.";
}

/** What an operator should know at once, or "". */
export function warningAbout({ fallback, guard }) {
  if (fallback) return "No predictor is healthy, so this cache evicts by LRU for now.";
  if (!guard?.in_charge) return "";
  return `The guard is in charge. The vote was missing too often, so the cache follows ${guard.followed} for now, and will try the vote again.`;
}

function predictorRow(predictor, colourOf) {
  const { name, weight, health, problem, latency_ms: latency } = predictor;
  const filling = element("span", "");
  filling.style.width = percent(weight);
  return element(
    "tr",
    colourOf(name),
    cell("swatch", name, predictor.reads_hints ? element("span", "quiet", " reads hints") : ""),
    cell("", element("span", "bar", filling), element("span", "weight", percent(weight))),
    cell("number", count(predictor.estimated_misses)),
    cell("number", count(predictor.queries)),
    cell("number", latency === null ? "–" : `${latency.toFixed(1)} ms`),
    cell(
      "",
      element("span", `state ${health}`, health.replace("_", " ")),
      element("div", "problem", visible(problem ?? "")),
    ),
  );
}

function stepRow({ step, key, hit, admitted, queried, evict }, colourOf) {
  const more = evict.length - MOST_VICTIMS_SHOWN;
  return element(
    "tr",
    "",
    cell("", count(step)),
    keyCell(key),
    hit ? cell("good", "hit") : cell("bad", admitted ? "miss" : "declined"),
    queried === null ? cell("quiet", "nobody") : cell(`swatch ${colourOf(queried)}`, queried),
    keyCell(evict.slice(0, MOST_VICTIMS_SHOWN).join(", ") + (more > 0 ? ` and ${count(more)} more` : "")),
  );
}
