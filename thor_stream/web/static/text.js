// Elements, numbers and tables. Text from the store only ever becomes text nodes.
"use strict";

const SVG_NAMES = ["svg", "circle", "line", "path", "polyline", "rect", "text"];
const byId = (id) => document.getElementById(id);

// Children that are false, null or empty are left out. An attribute that is a function is a handler.
function element(name, attributes, ...children) {
  const node = SVG_NAMES.includes(name) ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) {
    if (typeof value === "function") node[key] = value;
    else if (value !== false && value != null) node.setAttribute(key, value);
  }
  return filled(node, children);
}

function filled(node, ...children) {
  node.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return node;
}

const aside = (...words) => element("p", { class: "aside" }, words);
const warning = (text) => element("p", { class: "warning" }, prose(text));
const gradeBadge = (grade) => element("span", { class: "grade " + grade }, grade);
const tag = (text) => element("span", { class: /impact/.test(text) ? "tag urgent" : "tag" }, text);

// A message of the program's, in which commands stand between backticks, and other orbits become links.
function prose(text) {
  const linked = (part, rank) => (rank % 2 ? element("a", { href: objectAddress(part.slice("orbit ".length)) }, part) : part);
  return text.split(/`([^`]+)`/).map((part, rank) => (rank % 2 ? element("code", {}, part) : part.split(/\b(orbit \d+)\b/).map(linked)));
}

// An orbit's id is a number, and a lead's begins with L.
const isLead = (id) => /^L\d+$/.test(id);
const titleOf = (id) => (isLead(id) ? "Lead " : "Orbit ") + id;
const anchorOf = (id) => (isLead(id) ? "lead-" : "orbit-") + encodeURIComponent(id);
const objectAddress = (id) => `${document.body.dataset.review}#${anchorOf(id)}`;

const MISSING = "\u2013";
const fixed = (value, places) => (value == null ? MISSING : value.toFixed(places).replace(/^-(?=[0.]+$)/, ""));
const grouped = (count) => count.toLocaleString("en");
const counted = (count, noun) => `${grouped(count)} ${noun}${count === 1 ? "" : "s"}`;
const twoDigits = (value) => (value == null ? MISSING : value >= 10 ? grouped(Math.round(value)) : value.toPrecision(2));
const percent = (chance) => (chance == null ? MISSING : chance > 0.99 ? ">\u00a099%" : chance > 0 && chance < 0.0001 ? "<\u00a00.01%" : +(100 * chance).toPrecision(2) + "%");
const utc = (mjd, length = 16) => (mjd == null ? MISSING : new Date(Math.round((mjd - 40587) * 86400) * 1000).toISOString().slice(0, length).replace("T", " "));
const moment = (iso) => iso.slice(0, 16).replace("T", " ");
const ellipse = (row) => (row.sigma_major_arcsec == null ? MISSING : `${twoDigits(row.sigma_major_arcsec)} \u00d7 ${twoDigits(row.sigma_minor_arcsec)}`);

function sexagesimal(value, places) {
  const ticks = Math.round(value * 3600 * 10 ** places), seconds = Math.floor(ticks / 10 ** places);
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60];
  return parts.map((part) => String(part).padStart(2, "0")).join(" ") + "." + String(ticks % 10 ** places).padStart(places, "0");
}
const hours = (ra) => (ra == null ? MISSING : sexagesimal(ra / 15, 2).replace(/^24/, "00"));
const degrees = (dec) => (dec == null ? MISSING : (dec < 0 ? "-" : "+") + sexagesimal(Math.abs(dec), 1));

// From an object of equally long lists to a list of objects.
function rowsOf(columns) {
  const names = Object.keys(columns ?? {});
  return (columns?.[names[0]] ?? []).map((_, row) => Object.fromEntries(names.map((name) => [name, columns[name][row]])));
}

// A column is {name, cell: (row) => content, kind: "number" or "words"}. On a phone, each row becomes a card.
function table(caption, columns, rows, heading = (column) => element("th", { scope: "col", class: column.kind }, column.name)) {
  const cell = (column, row, rank) =>
    element(rank ? "td" : "th", { scope: !rank && "row", class: column.kind, "data-label": column.name }, column.cell(row));
  return element("table", { class: "cards", "aria-label": caption },
    element("thead", {}, element("tr", {}, columns.map(heading))),
    element("tbody", {}, rows.map((row) => element("tr", {}, columns.map((column, rank) => cell(column, row, rank))))));
}
const column = (name, cell, kind) => ({ name, cell, kind });
const numbers = (name, field, shown) => ({
  name, field, kind: "number", cell: (row) => (typeof shown === "number" ? fixed(row[field], shown) : shown(row[field])),
});
const PLACE = [column("RA (h m s)", (row) => hours(row.ra_deg)), column("Dec (\u00b0 \u2032 \u2033)", (row) => degrees(row.dec_deg))];

const pairs = (entries) => element("dl", {}, entries.map(([name, value]) => element("div", {}, element("dt", {}, name), element("dd", {}, value))));
