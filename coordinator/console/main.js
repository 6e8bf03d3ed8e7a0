// Signs in, asks the coordinator for a snapshot every second, and shows it.

import { chart } from "./charts.js";
import { curve } from "./curve.js";
import { byId, show } from "./dom.js";
import { count, milliseconds, percent } from "./format.js";
import * as panels from "./panels.js";
import { ring } from "./ring.js";

const ASK_EVERY_MS = 1000;
const TIMEOUT_MS = 5000;

/**
 * @param {string} text
 * @param {boolean} isGood
 */
function setState(text, isGood) {
  const state = byId("state");
  if (state.textContent !== text) Object.assign(state, { textContent: text, className: isGood ? "good" : "bad" });
}

/** @param {string} text Empty if there is none. */
function setFault(text) {
  const fault = byId("fault");
  if (fault.textContent !== text) Object.assign(fault, { textContent: text, hidden: !text });
  byId("cluster").classList.toggle("stale", Boolean(text));
}

/** @param {Snapshot} snapshot */
function render(snapshot) {
  const { name, version, status, moves } = snapshot;
  const [keys, edge] = ["keys", "edge"].map((pool) => status.cohorts.filter((cohort) => cohort.pool === pool));
  const isReady = status.ready && (status.edgeReady || edge.length === 0);
  document.title = `${name} · Tidecache`;
  byId("name").textContent = name;
  byId("about").textContent = `version ${version}`;
  setState(isReady ? "Ready" : "Not ready", isReady);

  /** @param {"rates" | "hitRatios"} figure */
  const byPool = (figure) =>
    (edge.length > 0 ? ["key pool", "edge pool"] : [""]).map((label, pool) => series(label, figure, pool));
  show("rate", chart(snapshot, byPool("rates"), count, 10));
  show("hits", chart(snapshot, byPool("hitRatios"), percent, 1));
  show("latency", chart(snapshot, [series("median", "latencyMs", 0), series("p99", "latencyMs", 1)], milliseconds, 1));
  show("troubles", panels.troubles(snapshot));
  show("keys-ring", ring(snapshot, "keys"));
  show("keys-cohorts", panels.cohorts(keys));
  show("keys-curve", curve(status, "keys"));
  show("edge-curve", curve(status, "edge"));
  show("edge-ring", edge.length > 0 ? ring(snapshot, "edge") : []);
  show("edge-cohorts", edge.length > 0 ? panels.cohorts(edge) : []);
  show("decisions", panels.timeline(status.decisions, "None has been made yet."));
  show("moves", panels.timeline(moves.map(panels.describe), "None since this coordinator started."));
  show("hot-keys", panels.hotKeys(status));
  show("tenants", panels.tenants(status));
  show("origins", panels.origins(status));
  show("sites", panels.sites(status));
  byId("cluster").hidden = false;
}

/**
 * @param {string} label
 * @param {"rates" | "hitRatios" | "latencyMs"} figure
 * @param {number} place
 * @returns {Series}
 */
function series(label, figure, place) {
  return { label, of: (sample) => sample[figure][place] };
}

/**
 * Shows the form, and gives the value of an `Authorization` header once it is sent.
 * @returns {Promise<string>}
 */
async function signIn() {
  const [form, field] = [byId("sign-in"), /** @type {HTMLInputElement} */ (byId("password"))];
  [byId("cluster").hidden, form.hidden] = [true, false];
  setState("", true);
  field.focus();
  await new Promise((resolve) => form.addEventListener("submit", resolve, { once: true }));
  // A password is printable ASCII, and a header can carry little else.
  const password = field.value.trim().replace(/[^ -~]/gu, (other) => encodeURI(other));
  [field.value, form.hidden] = ["", true];
  return `Bearer ${password}`;
}

/** The password is kept nowhere but here, so a reload asks for it again. */
async function follow() {
  /** @type {Record<string, string>} */
  const headers = {};
  for (;;) {
    try {
      const reply = await fetch("api/console", { headers, signal: AbortSignal.timeout(TIMEOUT_MS) });
      if (reply.status === 401) {
        setFault(headers.authorization ? await reply.text() : "");
        headers.authorization = await signIn();
        continue;
      }
      setFault(reply.ok ? "" : await reply.text());
      if (reply.ok) render(await reply.json());
    } catch (error) {
      setState("No contact", false);
      setFault(`The coordinator does not answer, so these figures are old. Trying again. (${String(error)})`);
    }
    await new Promise((resolve) => setTimeout(resolve, ASK_EVERY_MS));
  }
}

byId("sign-in").addEventListener("submit", (event) => event.preventDefault());
await follow();
