// What the page has seen of one cache: a sample of its running totals whenever they moved.
// The tab keeps it, so that it survives a reload or a look at another cache.

const MOST_SAMPLES = 180;
const EARLIER_SAMPLES = 10;
const LEAST_STEPS_IN_RATIO = 100;

const place = (name) => `cachefolio-history-1-${name}`;

const lruMisses = (status) =>
  status.predictors.find((predictor) => predictor.name === "lru")?.estimated_misses;

/** In a cache of values the hits and misses are of reads, and do not add up to the steps. */
const requests = (status) => status.hits + status.misses;

export class History {
  samples = [];
  stepsPerSecond = null;
  #polls = [];

  /** Begin with hit counts worked back from the steps that led up to `status`. */
  constructor(status, earlier) {
    this.name = status.name;
    if (status.values || earlier.at(-1)?.step !== status.steps) return;
    const stride = Math.ceil(earlier.length / EARLIER_SAMPLES);
    let misses = status.misses - earlier.filter((event) => !event.hit).length;
    earlier.forEach((event, index) => {
      if (index % stride === 0) this.samples.push({ step: event.step - 1, misses });
      if (!event.hit) misses += 1;
    });
  }

  /** What this tab has saved of the cache, or null. */
  static saved(status) {
    const history = new History(status, []);
    history.samples = JSON.parse(sessionStorage.getItem(place(status.name))) ?? [];
    return history.samples.length && history.leadsTo(status) ? history : null;
  }

  save() {
    try {
      sessionStorage.setItem(place(this.name), JSON.stringify(this.samples));
    } catch {
      // The storage is full. The page goes on with what it has in memory.
    }
  }

  /** False for another cache, and for one that was created again. */
  leadsTo(status) {
    const last = this.samples.at(-1);
    const [steps, misses] = [requests(status) - last.step, status.misses - last.misses];
    return status.name === this.name && misses >= 0 && steps >= misses;
  }

  add(status, seconds) {
    this.#polls = [...this.#polls.slice(-4), { step: status.steps, seconds }];
    const [first] = this.#polls;
    if (seconds > first.seconds) this.stepsPerSecond = (status.steps - first.step) / (seconds - first.seconds);

    if (this.samples.at(-1)?.step === requests(status)) this.samples.pop();
    const weights = status.predictors.map(({ name, weight }) => [name, weight]);
    this.samples.push({ step: requests(status), misses: status.misses, lru: lruMisses(status), weights });
    this.samples = this.samples.slice(-MOST_SAMPLES);
  }

  /** [step, hit ratio] pairs, each over enough of the steps before it to mean something. */
  recentHitRatios() {
    const { samples } = this;
    const points = samples.slice(1).map(({ step, misses }) => {
      const start = samples.findLast((each) => each.step <= step - LEAST_STEPS_IN_RATIO) ?? samples[0];
      return [step, 1 - (misses - start.misses) / (step - start.step)];
    });
    return points.length ? [[samples[0].step, points[0][1]], ...points] : [];
  }

  /** The same since the first step. Over a few steps the estimate for LRU is mostly noise. */
  overallHitRatios(field) {
    return this.samples
      .filter((sample) => sample.step && sample[field] !== undefined)
      .map((sample) => [sample.step, Math.min(1, Math.max(0, 1 - sample[field] / sample.step))]);
  }
}
