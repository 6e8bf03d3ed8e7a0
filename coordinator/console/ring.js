// A pool's ring: an arc for each range, clockwise from slot 0 at the top.

import { coloured, element, shape } from "./dom.js";
import { count } from "./format.js";

const SLOTS = 16384;
/** Most migrations are over between two looks, so their ranges stay marked this long. */
const MARK_FOR_MS = 15_000;

/**
 * One circle, dashed where these ranges lie.
 * @param {[number, number][]} ranges In slot order.
 * @param {number} radius
 * @param {string} style
 * @param {string} title
 */
function arcs(ranges, radius, style, title) {
  const dashes = [0];
  let next = 0;
  for (const [first, last] of ranges) {
    dashes.push(first - next, last + 1 - first);
    next = last + 1;
  }
  const attributes = {
    r: radius,
    class: style,
    pathLength: SLOTS,
    transform: "rotate(-90)",
    "stroke-dasharray": [...dashes, SLOTS].join(" "),
  };
  return shape("circle", attributes, shape("title", {}, title));
}

/**
 * @param {Snapshot} snapshot
 * @param {Pool} pool
 * @returns {Child[]}
 */
export function ring({ status, rings, moves, nowMs }, pool) {
  const [holdings, epoch] = pool === "keys" ? [rings[0], status.epoch] : [rings[1], status.edgeEpoch];
  /** @type {Map<string, [number, number][]>} */
  const owners = new Map();
  for (const [first, last, owner] of holdings) owners.set(owner, [...(owners.get(owner) ?? []), [first, last]]);

  /** @param {Cohort["migration"][]} parts */
  const playing = (...parts) =>
    status.cohorts.filter((cohort) => cohort.pool === pool && parts.includes(cohort.migration)).map(({ name }) => name);
  const [sources, targets] = [playing("Sending", "Holding"), playing("Receiving")];
  const owned = [...owners].map(([owner, ranges]) => {
    const slots = ranges.reduce((sum, [first, last]) => sum + last + 1 - first, 0);
    const style = sources.includes(owner) ? "owned moving" : "owned";
    return coloured(owner, arcs(ranges, 78, style, `${owner}: ${count(slots)} slots`));
  });
  const recent = moves.filter((move) => move.pool === pool && nowMs - move.atMs < MARK_FOR_MS);
  const marks = recent.map(({ from, to, ranges }) => coloured(from, arcs(ranges, 95, "moved", `from ${from} to ${to}`)));

  const noun = owners.size === 1 ? "cohort" : "cohorts";
  const drawing = shape(
    "svg",
    { class: "ring", viewBox: "-100 -100 200 200", role: "img", "aria-label": `A ring of ${owners.size} ${noun}` },
    ...(owned.length > 0 ? owned : [arcs([[0, SLOTS - 1]], 78, "unowned", "no owner")]),
    ...marks,
    shape("text", { class: "count", y: 2 }, count(owners.size)),
    shape("text", { y: 18 }, noun),
    shape("text", { y: 33 }, `epoch ${epoch}`),
  );
  let note = `${count(holdings.length)} ${holdings.length === 1 ? "range" : "ranges"}, at rest`;
  if (marks.length > 0) note = "Outer marks show where ranges came from";
  if (sources.length > 0) note = `${sources.join(", ")} is copying ranges to ${targets.join(", ") || "another"}`;
  return [drawing, element("p", "faint", note)];
}
