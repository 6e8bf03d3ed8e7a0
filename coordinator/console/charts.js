// Figures over time.

import { element, shape } from "./dom.js";

const [WIDTH, HEIGHT] = [600, 100];
const MINUTE_MS = 60_000;

/**
 * The least of 1, 2 and 5 times a power of ten that holds the value.
 * @param {number} value
 */
function ceiling(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 5].find((step) => step * power >= value) ?? 10);
}

/**
 * The newest figure of one or two series, and a line for each.
 * @param {Snapshot} snapshot
 * @param {Series[]} all
 * @param {(value: number) => string} format
 * @param {number} leastTop The top of the scale, unless a figure is higher.
 * @returns {Child[]}
 */
export function chart({ samples, nowMs }, all, format, leastTop) {
  const minutes = Math.max(1, Math.round((nowMs - (samples[0]?.atMs ?? nowMs)) / MINUTE_MS + 0.45));
  const top = ceiling(Math.max(leastTop, ...all.flatMap(({ of }) => samples.map((sample) => of(sample) ?? 0))));
  const styles = ["first", "second"];

  const lines = all.map(({ of }, place) => {
    let isDrawing = false;
    const steps = samples.map((sample) => {
      const [value, wasDrawing] = [of(sample), isDrawing];
      isDrawing = value !== null;
      if (value === null) return "";
      const x = WIDTH * (1 - (nowMs - sample.atMs) / (minutes * MINUTE_MS));
      const point = `${x.toFixed(1)} ${(2 + (HEIGHT - 4) * (1 - value / top)).toFixed(1)}`;
      // A line of no length is drawn as a dot, so a lone figure shows.
      return wasDrawing ? `L${point}` : `M${point}h0`;
    });
    return shape("path", { class: styles[place], d: steps.join("") });
  });
  const newest = samples.at(-1);
  const readings = all.map(({ label, of }, place) => {
    const value = newest ? of(newest) : null;
    const figure = element("strong", styles[place], value === null ? "–" : format(value));
    return element("span", "faint", figure, ` ${label}`);
  });
  const frame = { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, preserveAspectRatio: "none", "aria-hidden": "true" };
  return [
    element("div", "readings", ...readings),
    element("div", "axis", format(top)),
    shape("svg", frame, ...lines),
    element("div", "axis", element("span", "", `${minutes} min ago`), element("span", "", "now")),
  ];
}
