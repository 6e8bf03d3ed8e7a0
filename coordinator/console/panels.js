// The tables and lists. Each gives what its section holds, or nothing if the section is not needed.

import { coloured, element, table } from "./dom.js";
import { bytes, count, milliseconds, moment, percent } from "./format.js";

/** @param {string} text */
const note = (text) => element("p", "faint", text);

/**
 * @param {string} failure Empty if all is well.
 * @param {string} otherwise
 */
const health = (failure, otherwise) => element("span", failure ? "bad" : "good", failure || otherwise);

/**
 * A bar for `used`, and a mark at `limit`.
 * @param {number} used
 * @param {number} limit
 * @param {number} whole
 */
function meter(used, limit, whole) {
  const [bar, mark] = [element("span", "used"), element("span", "mark")];
  bar.style.width = `${Math.min(100, (100 * used) / whole)}%`;
  mark.style.left = `calc(${Math.min(100, (100 * limit) / whole)}% - 2px)`;
  mark.title = bytes(limit);
  return element("span", "meter", bar, mark);
}

/** @param {Cohort} cohort */
const isSilent = (cohort) => cohort.slots + cohort.replicaSlots > 0 && cohort.usedBytes === 0;

/** @param {Cohort} cohort */
function state(cohort) {
  if (cohort.fenced || isSilent(cohort)) return element("span", "bad", cohort.fenced ? "Fenced" : "Silent");
  if (cohort.spare && cohort.state === "Standby") return "Spare";
  return cohort.migration === "None" ? cohort.state : `${cohort.state}, ${cohort.migration.toLowerCase()}`;
}

/** @param {Cohort} cohort */
function fill({ name, usedBytes, thresholdBytes, capacityBytes }) {
  if (usedBytes === 0) return "–";
  const bar = coloured(name, meter(usedBytes, thresholdBytes, capacityBytes));
  return element("span", "fill", bar, `${bytes(usedBytes)} of ${bytes(capacityBytes)}`);
}

/** @param {Cohort[]} all */
export function cohorts(all) {
  if (all.length === 0) return [note("None has been launched yet.")];
  const rows = table(all, [
    { title: "Cohort", cell: ({ name }) => element("span", "", coloured(name, element("span", "swatch")), name) },
    { title: "Fill", cell: fill },
    { title: "State", cell: state },
    { title: "Slots", style: "number", cell: ({ slots }) => count(slots) },
    { title: "Entries", style: "number", cell: ({ entries }) => count(entries) },
    { title: "Requests/s", style: "number", cell: ({ requestsPerSecond }) => count(requestsPerSecond) },
    { title: "Evictions", style: "number", cell: ({ evictions }) => count(evictions) },
  ]);
  return [rows, note("The mark is a cohort's threshold. Past it, another is launched, up to max or the size that pays.")];
}

/**
 * The newest first.
 * @param {{atMs: number, text: string}[]} events
 * @param {string} ifNone
 */
export function timeline(events, ifNone) {
  const lines = events.map(({ atMs, text }) => element("li", "", element("time", "", moment(atMs)), text));
  return [lines.length > 0 ? element("ul", "", ...lines.reverse()) : note(ifNone)];
}

/** @param {Move} move */
export function describe({ atMs, slots, from, to, how }) {
  const manner = { migrated: "", failedOver: ", their replica", lost: ", with their entries lost" }[how];
  return { atMs, text: `${count(slots)} ${slots === 1 ? "slot" : "slots"} from ${from} to ${to}${manner}` };
}

/** @param {Status} status */
export function hotKeys(status) {
  const hot = status.cohorts.filter(({ hotKey }) => hotKey);
  if (hot.length === 0) return [note("No key takes a quarter of a cohort's requests.")];
  return [
    table(hot, [
      { title: "Key", style: "prose", cell: ({ hotKey }) => element("code", "", hotKey) },
      { title: "Cohort", cell: ({ name }) => name },
      { title: "Slot's requests/s", style: "number", cell: (cohort) => count(cohort.busiestSlotRequestsPerSecond) },
    ]),
  ];
}

/** @param {Status} status */
export function tenants(status) {
  /** @param {Tenant} tenant */
  const charge = ({ chargedBytes, shareBytes }) => {
    const bar = element("span", "first fill", meter(chargedBytes, shareBytes, Math.max(chargedBytes, shareBytes)));
    return element("span", "fill", bar, `${bytes(chargedBytes)} of ${bytes(shareBytes)}`);
  };
  if (status.tenants.length === 0) return [];
  return [
    table(status.tenants, [
      { title: "Tenant", cell: ({ name }) => name },
      { title: "Charged, of its share", cell: charge },
      { title: "Key space", cell: ({ keySpace }) => keySpace },
      { title: "Entries", style: "number", cell: ({ entries }) => count(entries) },
      { title: "Saved", style: "number", cell: ({ savedBytes }) => bytes(savedBytes) },
      { title: "Hit ratio", style: "number", cell: (t) => (t.hits + t.misses + t.refusedReads > 0 ? percent(t.hitRatio) : "–") },
      { title: "Requests/s", style: "number", cell: ({ requestsPerSecond }) => count(requestsPerSecond) },
      { title: "Refused", style: "number", cell: ({ refusedRequests }) => count(refusedRequests) },
    ]),
  ];
}

/**
 * Each origin once, as the cohort that finds it slowest does, and down if any finds it so.
 * @param {Status} status
 */
function worstOrigins(status) {
  /** @type {Map<string, {bucket: string, name: string, latencyMs: number, failure: string}>} */
  const worst = new Map();
  for (const { name: bucket, origins } of status.cohorts.flatMap(({ edge }) => edge?.buckets ?? [])) {
    for (const { name, latencyMs, failure } of origins) {
      const known = worst.get(`${bucket} ${name}`);
      const slowest = Math.max(latencyMs, known?.latencyMs ?? 0);
      worst.set(`${bucket} ${name}`, { bucket, name, latencyMs: slowest, failure: known?.failure || failure });
    }
  }
  return [...worst.values()];
}

/** @param {Status} status */
export function origins(status) {
  const all = worstOrigins(status);
  if (all.length === 0) return [];
  return [
    table(all, [
      { title: "Origin", style: "prose", cell: ({ name }) => name },
      { title: "Bucket", cell: ({ bucket }) => bucket },
      { title: "Latency", style: "number", cell: ({ latencyMs }) => milliseconds(latencyMs) },
      { title: "Health", style: "prose", cell: ({ failure }) => health(failure && `Down: ${failure}`, "Up") },
    ]),
  ];
}

/** @param {Status} status */
export function sites({ geo }) {
  if (!geo) return [];
  return [
    table(geo.sites, [
      { title: "Site", cell: ({ name }) => name },
      { title: `From ${geo.site}`, style: "number", cell: (site) => (site.up ? milliseconds(site.roundTripMs) : "–") },
      { title: "Health", style: "prose", cell: ({ up, failure }) => health(up ? "" : `Down: ${failure}`, "Up") },
    ]),
  ];
}

/** @param {Snapshot} snapshot */
export function troubles({ status, rings }) {
  const { geo, readThrough, unprotectedSlots } = status;
  const down = worstOrigins(status).flatMap(({ name, failure }) => (failure ? [name] : []));
  const gone = new Set(rings.flat().map(([, , owner]) => owner));
  status.cohorts.forEach(({ name }) => gone.delete(name));
  /** @param {string} field */
  const atMax = (field) => `The load calls for more cohorts than spec.${field}.max; full cohorts evict`;
  const lines = [
    ...[...gone].map((name) => `${name} has ended, and its ranges wait for another owner`),
    status.saturated && atMax("cohorts"),
    status.edgeSaturated && atMax("edge.cohorts"),
    ...status.cohorts.flatMap((cohort) => [
      isSilent(cohort) && `${cohort.name} does not answer`,
      cohort.edge?.disk?.failure && `The disk of ${cohort.name} fails: ${cohort.edge.disk.failure}`,
      ...(cohort.edge?.buckets ?? []).map((b) => b.flushFailure && `${cohort.name} cannot flush ${b.name}: ${b.flushFailure}`),
    ]),
    unprotectedSlots > 0 && `${count(unprotectedSlots)} slots have no replica yet`,
    readThrough?.failure &&
      `${count(readThrough.recentFailures)} of the last minute's ${count(readThrough.recentCalls)} read-through calls failed: ${readThrough.failure}`,
    down.length > 0 && `Origins that are down: ${down.join(", ")}`,
    ...status.tenants.map(({ name, problem }) => problem && `Tenant ${name}: ${problem}`),
    geo?.sites.length === 0 && `The server of this site, ${geo.site}, does not answer`,
    ...(geo?.sites ?? []).map(({ name, up }) => !up && `The site ${name} is not reached`),
    ...(geo?.groups ?? []).map(({ prefix, problem }) => problem && `The geo group "${prefix}": ${problem}`),
  ].flatMap((line) => (line ? [element("li", "", line)] : []));
  return lines.length > 0 ? [element("ul", "", ...lines)] : [];
}
