// The static report's list, which is in the page, and its details, which are scripts beside it.
"use strict";

const DAY_MS = 86400e3;
const report = JSON.parse(byId("data").textContent), listed = rowsOf(report.columns), details = new Map();

// Called by the scripts in orbits/, since a page that is opened from disk may not fetch JSON.
function addOrbits(described) {
  for (const object of described) details.set(object.id, object);
}

function chosenRows({ show, q, sort }) {
  const wanted = q.trim().toLowerCase(), field = sort.replace(/^-/, ""), sign = sort.startsWith("-") ? -1 : 1;
  const matches = (row) => !wanted || [row.id, row.trk_sub, row.designation, ...row.sites].some((name) => name?.toLowerCase() === wanted) ||
    row.orbit_class?.toLowerCase().includes(wanted);
  const rows = report.shows[show].map((rank) => listed[rank]).filter(matches);
  return field ? rows.sort((a, b) => (a[field] === null) - (b[field] === null) || sign * (a[field] - b[field])) : rows;
}

async function loadObject(id) {
  const file = isLead(id) ? "leads" : Math.floor(Number(id) / report.idsPerFile);
  if (!details.has(id) && listed.some((row) => row.id === id)) {
    // The query keeps a browser from showing what it cached of an earlier report.
    await new Promise((done) => document.head.append(element("script", { src: `orbits/${file}.js?${report.edition}`, onload: done, onerror: done })));
  }
  if (details.has(id)) return details.get(id);
  throw new Error('This report has no details of it. It has ended, it is not among those listed, or the folder "orbits" is not beside this page.');
}

new Review({
  sortsColumns: true,
  async page(view) {
    const rows = chosenRows(view);
    return { items: rows.slice((view.page - 1) * PAGE_ROWS, view.page * PAGE_ROWS), total: rows.length };
  },
  object: loadObject,
  decisions(object) {
    const command = (words) => element("code", {}, `thor-stream ${words} ${object.id} --store ${report.store}`);
    return object.review === "rejected" ? aside("To bring it back: ", command("reject --undo")) : aside("To decide: ", command("accept"), " or ", command("reject"));
  },
});

const age = Math.floor((Date.now() - Date.parse(report.writtenAt)) / DAY_MS);
if (age > 0) filled(byId("age"), `This report was written ${counted(age, "day")} ago, and says how things stood then.`).hidden = false;
