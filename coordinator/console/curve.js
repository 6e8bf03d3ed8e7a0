// A pool's hit ratio against its memory.

import { element, shape } from "./dom.js";
import { bytes, count, percent } from "./format.js";

const [WIDTH, HEIGHT] = [600, 100];

/**
 * @param {string} figure
 * @param {string} label
 */
const reading = (figure, label) => element("span", "faint", element("strong", "first", figure), ` ${label}`);

/**
 * The curve, with a line at the present size.
 * @param {Status} status
 * @param {Pool} pool
 * @returns {Child[]}
 */
export function curve(status, pool) {
  const sizing = status.sizing.find((one) => one.pool === pool);
  const last = sizing?.curve.at(-1);
  if (!sizing) return [];
  if (!last || sizing.readsPerSecond === 0) return [element("p", "faint", "There have been no reads to measure lately.")];

  /** @param {number} cohorts */
  const x = (cohorts) => ((WIDTH * cohorts) / last.cohorts).toFixed(1);
  const points = sizing.curve.map(({ cohorts, hitRatio }) => `${x(cohorts)} ${(2 + (HEIGHT - 4) * (1 - hitRatio)).toFixed(1)}`);
  const line = shape("path", { class: "first", d: `M${points.join("L")}` });
  const mark = shape("path", { class: "second present", d: `M${x(sizing.cohorts)} 0V${HEIGHT}` });
  const readings = [
    reading(percent(sizing.hitRatio), `with ${sizing.cohorts === 1 ? "1 cohort" : `${count(sizing.cohorts)} cohorts`}, as marked`),
    reading(percent(sizing.hitRatioWithOneMore), "with one more"),
  ];
  if (sizing.cohorts > 1) {
    readings.push(reading(percent(sizing.hitRatioWithOneFewer), "with one fewer"));
    readings.push(reading(count(sizing.cohortsEarningNothing), "earning nothing"));
  }
  if (sizing.cohortsThatPay > 0) readings.push(reading(count(sizing.cohortsThatPay), "would pay best"));
  const frame = { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return [
    element("div", "readings", ...readings),
    element("div", "axis", percent(1)),
    shape("svg", frame, line, mark),
    element("div", "axis", element("span", "", "no memory"), element("span", "", `${count(last.cohorts)} cohorts, ${bytes(last.bytes)}`)),
  ];
}
