// Builds elements. A string always becomes a text node, so no key or name is ever read as markup.

/**
 * @param {string} tag
 * @param {string} style Its classes.
 * @param {Child[]} children
 */
export function element(tag, style = "", ...children) {
  const made = document.createElement(tag);
  if (style) made.className = style;
  made.append(...children);
  return made;
}

/**
 * @param {string} tag
 * @param {Record<string, string | number>} attributes
 * @param {Child[]} children
 */
export function shape(tag, attributes, ...children) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, String(value));
  made.append(...children);
  return made;
}

/** @param {string} id */
export function byId(id) {
  const found = document.getElementById(id);
  if (!found) throw new Error(`the page has no #${id}`);
  return found;
}

/**
 * Gives a cohort the same colour everywhere. The golden angle keeps near ordinals far apart.
 * @template {HTMLElement | SVGElement} Made
 * @param {string} cohort
 * @param {Made} made
 */
export function coloured(cohort, made) {
  const ordinal = Number(/\d+$/.exec(cohort)?.[0] ?? 0);
  made.style.color = `hsl(${(200 + 137.5 * ordinal) % 360} 58% var(--lightness))`;
  return made;
}

/**
 * @template Row
 * @param {Row[]} rows
 * @param {Column<Row>[]} columns
 */
export function table(rows, columns) {
  const titles = columns.map(({ title, style }) => element("th", style, title));
  const body = element("tbody");
  for (const row of rows) {
    const cells = columns.map(({ cell, style }) => element("td", style, cell(row)));
    // A narrow page has no row of titles, and puts each above its cell.
    cells.forEach((cell, place) => (cell.dataset.title = columns[place].title));
    body.append(element("tr", "", ...cells));
  }
  return element("table", "", element("thead", "", element("tr", "", ...titles)), body);
}

/**
 * Fills a section, or hides it if there is nothing to show. What is unchanged or selected is left
 * alone, so that text can be copied.
 * @param {string} id
 * @param {Child[]} children
 */
export function show(id, children) {
  const section = byId(id);
  const [old, next] = [section.lastElementChild, element("div", "", ...children)];
  section.hidden = children.length === 0;
  const selection = getSelection();
  const isSelected = selection?.isCollapsed === false && section.contains(selection.anchorNode);
  if (!isSelected && !old?.isEqualNode(next)) old?.replaceChildren(...next.childNodes);
}
