// What to observe, with the cloud of a lead that the address names, and the upload of what was observed.
"use strict";

const asked = Object.fromEntries(new URLSearchParams(location.search));
asked.most ||= 30;
let targets = null;

const clock = (iso) => iso.slice(11);
const cloudLink = (row) => element("a", { id: "to-cloud-" + row.id, href: "#cloud-" + row.id }, "Cloud");
const TARGET_COLUMNS = [
  column("Object", (row) => [element("a", { href: objectAddress(row.id) }, titleOf(row.id)), " ", row.grade && gradeBadge(row.grade)], "name"),
  column("Why", (row) => [row.why === "candidate" ? row.orbit_class : tag(row.why), isLead(row.id) && cloudLink(row)], "words"),
  column("Up (UTC)", (row) => `${clock(row.up_from_utc)} to ${clock(row.up_until_utc)}`),
  column("Best (UTC)", (row) => clock(row.best_utc)), ...PLACE,
  numbers("V (mag)", "v_mag", 1), numbers("Rate (\u2033/min)", "rate_arcsec_min", twoDigits),
  column("1\u03c3 ellipse (\u2033)", ellipse, "number"), numbers("Altitude (\u00b0)", "altitude_deg", 0), numbers("Moon (\u00b0)", "moon_deg", 0),
  column("Lost (UTC)", (row) => (row.lost_utc ? moment(row.lost_utc) : "not soon")),
];

// A browser may bring back what was typed after the list was made, so the address has the last word.
function fillChoice() {
  for (const name of ["observatory", "night", "limiting_mag", "most"]) byId("choice").elements[name].value = targets?.[name] ?? asked[name] ?? "";
}

// Leads take longer to place than orbits, so the first list is without them.
async function drawTargets(isWhole = true) {
  const before = targets;
  try {
    targets = { ...(await get("/targets", { ...asked, limit: 500, ...(!isWhole && { most_leads: 0 }) })), isWhole };
  } catch (error) {
    return filled(byId("targets"), warning(error.message));
  }
  if (JSON.stringify(targets) === JSON.stringify(before)) return;
  const { items, dark_utc: dark, unexamined, observatory, night } = targets;
  Object.assign(byId("save"), { href: withQuery("/api/targets.csv", { ...asked, observatory, night }), hidden: !items.length });
  const isPast = Date.parse(night) < Date.now() - 2 * 86400e3;
  filled(byId("targets"),
    element("p", {}, `${counted(items.length, "target")} from ${observatory}, most urgent first. `, dark && `It is dark from ${moment(dark[0])} to ${moment(dark[1])} UTC. `,
      !isWhole ? element("b", {}, "Leads are being placed\u2026") : unexamined > 0 && `${grouped(unexamined)} others were left out or not looked at.`),
    isPast && !asked.night && warning("This is the night after the store's newest, and it is past. Choose another above."),
    items.length > 0 && table("Targets", TARGET_COLUMNS, items));
  if (!before) fillChoice();
}

let cloudOf = null;

async function drawCloud() {
  const before = cloudOf, id = (cloudOf = /^#cloud-(L\d+)$/.exec(location.hash)?.[1]), panel = byId("cloud");
  panel.hidden = !id;
  if (!id || !targets) return byId("to-cloud-" + before)?.focus();
  const row = targets.items.find((one) => one.id === id);
  const content = !row ? warning("It is not among these targets.") : await get(`/leads/${id}/cloud`, { observatory: targets.observatory, mjd_utc: row.mjd_utc, limit: 500 }).then(
    (cloud) => [element("div", { class: "plots" }, cloudPlot(cloud.items)), cloudWords(cloud)], (error) => warning(error.message));
  filled(panel, element("div", { class: "controls" },
    element("h2", { class: "wide", tabindex: -1 }, `${titleOf(id)} from ${targets.observatory}`),
    element("button", { onclick: () => { location.hash = "list"; } }, "Close")), content);
  panel.querySelector("h2").focus();
  panel.scrollIntoView();
}

const cloudWords = (cloud) => element("p", {}, `A square field of ${cloud.field_deg}\u00b0 at RA ${hours(cloud.ra_deg)}, Dec ${degrees(cloud.dec_deg)} holds it with a chance of ${percent(cloud.p_in_field)}.`);

function drawAdded(added, isDry) {
  filled(byId("added"),
    element("p", {}, prose(added.summary), isDry && " This was a check, and nothing was changed."), [...added.warnings, ...added.notes].map(warning),
    added.observations.length > 0 && table("Uploaded observations", [
      column("UTC", (row) => utc(row.mjd_utc, 19)), column("Site", (row) => row.observatory),
      column("Object", (row) => (row.orbit_id ? element("a", { href: objectAddress(row.orbit_id) }, titleOf(row.orbit_id)) : MISSING)),
      numbers("O \u2212 C RA (\u2033)", "residual_ra_arcsec", 2), numbers("O \u2212 C Dec (\u2033)", "residual_dec_arcsec", 2),
      column("Outcome", (row) => [row.outcome, row.remark && [": ", prose(row.remark)]], "words"),
    ], added.observations));
}

if (!READ_ONLY) {
  byId("upload").onsubmit = (event) => {
    event.preventDefault();
    const [file] = byId("file").files, isDry = event.submitter === byId("check");
    filled(byId("added"));
    changing(async () => {
      const added = await post(withQuery("/observations", { file_name: file.name, orbit: byId("owner").value.trim(), dry_run: isDry }), file);
      drawAdded(added, isDry);
      if (!isDry) tellOf(added, () => filled(byId("added")));
    });
  };
}

addEventListener("pageshow", fillChoice);
addEventListener("hashchange", drawCloud);
addEventListener("revised", (event) => event.detail.first || drawTargets());
drawTargets(false).then(() => drawTargets()).then(drawCloud);
