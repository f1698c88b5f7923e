// Polls the service, and decides what the page shows: a cache, a notice, or the token form.

import * as api from "./api.js";
import { History } from "./history.js";
import { byId, showCache, warningAbout } from "./view.js";

const POLL_MS = 1000;
const POLLS_PER_LISTING = 5;
const RECENT_STEPS = 10;
const EARLIER_STEPS = 1000;
const THEME = "cachefolio-theme";

let names = [];
let shown = null;
let polls = 0;
let timer;

function chosenName() {
  const asked = location.hash.slice(1);
  return asked || shown?.status.name || (names.find((name) => name !== "default") ?? names[0]);
}

async function look(poll) {
  if (!shown || poll % POLLS_PER_LISTING === 0 || !names.includes(chosenName())) {
    names = await api.cacheNames();
  }
  const name = chosenName();
  if (!names.includes(name)) return null;
  const status = await api.statusOf(name);
  const seconds = performance.now() / 1000;
  const continues = shown?.history.leadsTo(status);
  const history = continues
    ? shown.history
    : (History.saved(status) ?? new History(status, await api.lastSteps(status, EARLIER_STEPS)));
  const isUnchanged = continues && shown.status.steps === status.steps;
  const steps = isUnchanged ? shown.steps : await api.lastSteps(status, RECENT_STEPS);
  return { status, seconds, history, steps };
}

async function poll() {
  clearTimeout(timer);
  const number = ++polls;
  const found = await look(number).catch((problem) => problem);
  if (number !== polls) return; // The user has chosen something else meanwhile.
  byId("sign-in").hidden = found?.status !== 401;
  if (found?.status === 401) return askForToken();
  timer = setTimeout(poll, POLL_MS);
  if (found instanceof Error) showProblem(found);
  else if (found) show(found);
  else showAbsence();
  showPicker();
}

function setState(connection, notice) {
  Object.assign(byId("connection"), { textContent: connection, className: `state ${connection}` });
  if (byId("notice").textContent !== notice) byId("notice").textContent = notice;
  byId("notice").hidden = !notice;
  Object.assign(byId("cache"), { hidden: !shown, className: connection === "live" ? "" : "stale" });
}

function show(found) {
  const { status, history, seconds } = (shown = found);
  history.add(status, seconds);
  history.save();
  document.title = `${status.name} · Cachefolio`;
  setState("live", warningAbout(status));
  showCache(shown);
}

function showAbsence() {
  const asked = location.hash.slice(1);
  shown = null;
  const notice = asked
    ? `There is no cache named “${asked}”.`
    : "There is no cache to show. Create one with PUT /v1/caches/NAME, or run “cachefolio demo”.";
  setState("live", notice);
}

function showProblem(problem) {
  if (shown?.status.name !== chosenName()) shown = null;
  setState("offline", `Cannot read the cache: ${problem.message}. Trying again.`);
}

function showPicker() {
  const picker = byId("picker");
  if (names.join() !== [...picker.options].map((option) => option.value).join()) {
    picker.replaceChildren(...names.map((name) => new Option(name, name)));
  }
  // Setting the value would move the highlight in a list that the user has open.
  if (picker.value !== chosenName()) picker.value = chosenName();
  picker.hidden = !names.length;
}

function askForToken() {
  [shown, names] = [null, []];
  setState("locked", "");
  showPicker();
  byId("token-hint").textContent = api.hasToken()
    ? "The service did not accept that token."
    : "It is kept in this tab, and sent only to this service.";
  byId("token").focus();
}

byId("sign-in").addEventListener("submit", (event) => {
  event.preventDefault();
  api.setToken(byId("token").value.trim());
  event.target.reset();
  poll();
});

byId("theme").addEventListener("click", () => {
  const { dataset } = document.documentElement;
  const isDark = dataset.theme ? dataset.theme === "dark" : matchMedia("(prefers-color-scheme: dark)").matches;
  localStorage.setItem(THEME, (dataset.theme = isDark ? "light" : "dark"));
});

byId("picker").addEventListener("change", (event) => (location.hash = event.target.value));
addEventListener("hashchange", poll);
addEventListener("resize", () => shown && showCache(shown));

document.documentElement.dataset.theme = localStorage.getItem(THEME) ?? "";
poll();
