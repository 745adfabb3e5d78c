// The table of orbits. Only one page of rows is ever in the document, so its length does not matter.

const PAGE_ROWS = 20;
const data = JSON.parse(document.getElementById("data").textContent), orbits = data.columns;
const byId = (id) => document.getElementById(id);
const tagged = (row, tag) => orbits.tags[row].includes(tag);

// Each column's heading, field, and way of showing a value. A number stands for that many decimals.
const COLUMNS = [
  ["Orbit", "orbit_id", (id) => element("a", { href: "#orbit-" + id }, String(id))],
  ["Grade", "grade", gradeBadge],
  ["Class", "orbit_class", String],
  ["Found", "created_night", (night) => utc(night).slice(0, 10)],
  ["a", "a_au", 2], ["e", "e", 2], ["i", "i_deg", 1], ["H", "h_mag", 1], ["MOID", "moid_au", 3],
  ["Obs.", "n_obs", 0], ["Nights", "n_nights", 0], ["Arc", "arc_days", 1], ["Sig.", "significance", 0],
  ["Flags", "tags", (tags) => tags.replace("candidate", "").replace("-", "\u2011")],
];

const FILTERS = {
  "Candidates": (row) => tagged(row, "candidate"),
  "New candidates": (row) => tagged(row, "candidate") && tagged(row, "new"),
  "Near-Earth or hyperbolic?": (row) => tagged(row, "candidate") && (tagged(row, "near-Earth?") || tagged(row, "hyperbolic?")),
  "Impact?": (row) => tagged(row, "impact?"),
  "Active?": (row) => tagged(row, "active?"),
  "Artificial?": (row) => tagged(row, "artificial?"),
  "Faint enough to be new": (row) => tagged(row, "candidate") && !tagged(row, "bright"),
  "Not yet sent": (row) => tagged(row, "candidate") && !tagged(row, "sent"),
  "Failed vetting": (row) => orbits.grade[row] === "C",
  "Known objects": (row) => orbits.grade[row] === "K",
  "All orbits": () => true,
};

const view = { field: "created_night", descending: true, page: 0, rows: [], chosen: null };
const everyRow = orbits.orbit_id.map((_, row) => row);
const details = new Map();

function selectRows() {
  const query = byId("search").value.trim().toLowerCase();
  const matches = (row) => !query || String(orbits.orbit_id[row]) === query || orbits.trk_sub[row] === query ||
    orbits.orbit_class[row].toLowerCase().includes(query) || orbits.sites[row].toLowerCase().split(" ").includes(query);
  const values = orbits[view.field], sign = view.descending ? -1 : 1;
  const compare = (a, b) => (values[a] === null) - (values[b] === null) ||
    sign * ((values[a] > values[b]) - (values[a] < values[b])) || orbits.significance[b] - orbits.significance[a];
  view.rows = everyRow.filter(FILTERS[byId("filter").value]).filter(matches).sort(compare);
  view.page = 0;
  drawTable();
}

function heading([name, field, shown]) {
  const button = element("button", { "data-field": field }, name);
  button.onclick = () => {
    view.descending = view.field === field && !view.descending;
    view.field = field;
    selectRows();
    document.querySelector(`[data-field=${field}]`).focus();
  };
  const cell = element("th", { class: typeof shown === "number" ? "number" : "" }, button);
  if (field === view.field) cell.setAttribute("aria-sort", view.descending ? "descending" : "ascending");
  return cell;
}

function tableRow(row) {
  const cells = COLUMNS.map(([, field, shown]) => typeof shown === "number"
    ? element("td", { class: "number" }, fixed(orbits[field][row], shown))
    : element("td", {}, shown(orbits[field][row])));
  const line = element("tr", { class: orbits.orbit_id[row] === view.chosen ? "chosen" : "" }, cells);
  line.onclick = () => { location.hash = "orbit-" + orbits.orbit_id[row]; };
  return line;
}

function drawTable() {
  const first = view.page * PAGE_ROWS, shown = view.rows.slice(first, first + PAGE_ROWS);
  byId("orbits").tHead.replaceChildren(element("tr", {}, COLUMNS.map(heading)));
  byId("orbits").tBodies[0].replaceChildren(...shown.map(tableRow));
  byId("count").textContent = shown.length ? `${first + 1} to ${first + shown.length} of ${view.rows.length.toLocaleString("en")}` : "none";
  byId("previous").disabled = view.page === 0;
  byId("next").disabled = first + PAGE_ROWS >= view.rows.length;
}

// Called by the scripts in orbits/.
function addOrbits(described) {
  for (const orbit of described) details.set(orbit.orbit_id, orbit);
}

function choose(id) {
  view.chosen = id;
  drawTable();
  const draw = () => {
    if (view.chosen !== id) return;
    const missing = `There are no details of orbit ${id}. It has ended, it is not among those listed, or the folder "orbits" is not beside this page.`;
    byId("detail").replaceChildren(...(details.has(id) ? orbitPanel(details.get(id)) : [element("p", { class: "warning" }, missing)]));
  };
  if (details.has(id)) return draw();
  const script = element("script", { src: `orbits/${Math.floor(id / data.idsPerFile)}.js` });
  script.onload = script.onerror = draw;
  document.head.append(script);
}

function followAddress() {
  const wanted = /^#orbit-(\d+)$/.exec(location.hash);
  const impact = document.querySelector("#impacts a");
  if (wanted) choose(Number(wanted[1]));
  else if (impact) choose(Number(impact.hash.slice("#orbit-".length)));
  else if (view.rows.length) choose(orbits.orbit_id[view.rows[0]]);
}

for (const [name, test] of Object.entries(FILTERS)) {
  byId("filter").append(element("option", { value: name }, `${name} (${everyRow.filter(test).length.toLocaleString("en")})`));
}
byId("filter").onchange = byId("search").oninput = selectRows;
byId("previous").onclick = () => { view.page--; drawTable(); };
byId("next").onclick = () => { view.page++; drawTable(); };
window.onhashchange = followAddress;
selectRows();
followAddress();
