// One orbit or lead, with all that it takes to judge whether it is real.
"use strict";

function scaleBar(widthArcsec) {
  const length = [30, 10, 5, 2].find((arcsec) => arcsec <= widthArcsec / 3) ?? 1, bar = element("span", { class: "scale" }, length + "\u2033");
  bar.style.width = `${(100 * length) / widthArcsec}%`;
  return bar;
}

function stampRow(object, seen) {
  if (!object.stamps) return aside(prose(`This report holds no stamps of it. \`thor-stream report --orbit ${object.id}\` adds them.`));
  const { shown, total } = object.stamps;
  if (!total) return aside("It has no stamps: its detections came without images.");
  const figures = shown.map(({ row, png, width_arcsec: width }) => {
    const one = seen[row];
    return element("figure", {},
      element("img", { src: "data:image/png;base64," + png, alt: "Stamp of detection " + one.obs_id, title: one.obs_id }),
      width && scaleBar(width),
      element("figcaption", {}, utc(one.mjd_utc).slice(5), element("br", {}), `${one.observatory} ${fixed(one.mag, 1)} ${one.band}`));
  });
  const which = shown.length < total ? `The last ${shown.length} of ${grouped(total)} stamps` : counted(total, "stamp");
  return [
    element("h3", {}, `${which}: north up, east left`), element("div", { class: "stamps" }, figures),
    shown.some((stamp) => !stamp.width_arcsec) && aside("Those without a bar were stored with no scale. ZTF's span 41\u2033, and Rubin's 8\u2033 to 19\u2033."),
  ];
}

function observationsTable(seen) {
  const remarks = (row) => [row.known_name && "named " + row.known_name, row.stationary && "stationary", row.sent && "sent", row.linked_by];
  return [element("h3", {}, "Observations and residuals"), table("Observations", [
    column("UTC", (row) => utc(row.mjd_utc, 19)), ...PLACE, column("Site", (row) => row.observatory),
    column("Mag", (row) => `${fixed(row.mag, 2)} ${row.band}`, "words short"),
    numbers("O \u2212 C RA (\u2033)", "residual_ra_arcsec", 2), numbers("O \u2212 C Dec (\u2033)", "residual_dec_arcsec", 2),
    column("\u03c3 (\u2033)", (row) => `${twoDigits(row.sigma_ra_arcsec)}, ${twoDigits(row.sigma_dec_arcsec)}`, "number"),
    column("Id", (row) => row.obs_id, "minor"),
    column("Remarks", (row) => remarks(row).filter(Boolean).join(", ") || null, "words short"),
  ], seen)];
}

function pointingTable(object, ahead, ...uncertainty) {
  const unless = (shown) => ({ ...shown, cell: (row) => !row.remark && shown.cell(row) });
  return ahead.length > 0 && [element("h3", {}, `Where to point from ${object.observatory}`), table("Where to point", [
    column("UTC", (row) => (row.remark ? `${utc(row.mjd_utc, 10)}: ${row.remark}` : utc(row.mjd_utc))),
    ...[...PLACE, numbers("V (mag)", "v_mag", 1),
      column("RA, Dec rates (\u2033/min)", (row) => ["ra", "dec"].map((axis) => fixed(row[axis + "_rate_arcsec_min"] ?? row[axis + "_rate_deg_day"] * 2.5, 2)).join(", "), "number"),
      ...uncertainty, numbers("Altitude (\u00b0)", "altitude_deg", 0), numbers("Moon (\u00b0)", "moon_deg", 0),
      numbers("Elongation (\u00b0)", "elongation_deg", 0)].map(unless),
  ], ahead)];
}

function historyList(object) {
  const judgements = rowsOf(object.judgements).map((row) => ({
    made_at: row.at,
    summary: `${row.state === "live" ? "Judged" : `Ended (${row.state})`} on ${counted(row.n_obs, "observation")}: near-Earth ${percent(row.p_near_earth)}, impact ${percent(row.p_impact)}.`,
  }));
  const entry = ({ made_at: at, summary, note, undone_at: undone }) =>
    element("li", {}, `${moment(at)} UTC: `, prose(summary), note && [" ", element("q", {}, note)], undone && ` Undone at ${moment(undone)}.`);
  return [element("h3", {}, "History"), element("ul", { id: "history" },
    object.found && element("li", {}, `Found on the night of ${object.found}.`),
    [...judgements, ...object.history].sort((a, b) => a.made_at.localeCompare(b.made_at)).map(entry))];
}

function siteSummary(seen) {
  return [...new Set(seen.map((row) => row.observatory))].map((code) => {
    const rows = seen.filter((row) => row.observatory === code);
    const squares = rows.reduce((sum, row) => sum + row.residual_ra_arcsec ** 2 + row.residual_dec_arcsec ** 2, 0);
    return `${rows.length} from ${code}, rms ${twoDigits(Math.sqrt(squares / rows.length / 2))}\u2033`;
  }).join("; ");
}

const lastMagnitude = (seen) => ["Last magnitude", seen.filter((row) => row.mag != null).map((row) => `${fixed(row.mag, 1)} ${row.band}`).at(-1) ?? MISSING];

function orbitParts(orbit, seen, ahead) {
  const findings = [
    `${counted(orbit.n_obs, "observation")} (${orbit.n_separated} well separated) on ${counted(orbit.n_nights, "night")}, over ${fixed(orbit.arc_days, 1)} days: ${siteSummary(seen)}.`,
    `The ${orbit.model} fit has a reduced \u03c7\u00b2 of ${fixed(orbit.reduced_chi2, 2)}, and a significance of ${fixed(orbit.significance, 1)}.`,
    orbit.extra_sigma_arcsec && `Its own scatter of ${orbit.extra_sigma_arcsec}\u2033 is allowed for.`,
    `Closest approach: ${orbit.approach}.`,
    orbit.held && `It is held until accepted: ${orbit.held}.`,
    orbit.state === "dormant" && "It is dormant: too uncertain for new detections to be attributed to it.",
    orbit.standing !== "unsent" && `At the MPC: ${orbit.standing_words}.`,
  ];
  return {
    names: [orbit.designation, orbit.trk_sub, orbit.orbit_class],
    verdict: [gradeBadge(orbit.grade), " ", prose(orbit.reasons), " ", orbit.flags.map(tag)],
    findings,
    values: [`Elements at MJD ${fixed(orbit.mjd_tdb, 4)} TDB`, [
      ...Object.entries(orbit.elements), ["H (mag)", fixed(orbit.h_mag, 1)], lastMagnitude(seen), ["MOID (au)", fixed(orbit.moid_au, 5)],
      ["Near-Earth", percent(orbit.p_near_earth)],
    ]],
    pointing: pointingTable(orbit, ahead, column("1\u03c3 ellipse (\u2033)", ellipse, "number"), numbers("Its PA (\u00b0)", "position_angle_deg", 0)),
  };
}

function leadParts(lead, seen, ahead) {
  return {
    names: [lead.state !== "live" && lead.state],
    verdict: [`Real: ${percent(lead.p_real)}. Near-Earth: ${percent(lead.p_near_earth)}. Impact within 30 days: ${percent(lead.p_impact)}. `, lead.flags.map(tag)],
    findings: [`${counted(lead.n_obs, "observation")} on ${counted(lead.n_nights, "night")}, with an rms of ${twoDigits(lead.rms_arcsec)}\u2033.`, lead.remark,
      lead.state !== "live" && lead.words,
      lead.lost_mjd_utc && `It is lost at ${utc(lead.lost_mjd_utc)} UTC: after that, no field of ${lead.field_deg}\u00b0 holds it with even odds.`],
    values: ["Motion and distance", [
      ["Rate (\u00b0/day)", twoDigits(lead.rate_deg_day)], ["Towards PA (\u00b0)", fixed(lead.position_angle_deg, 0)], lastMagnitude(seen),
      ["Likely distance (au)", twoDigits(lead.distance_au)], ["Likely H (mag)", fixed(lead.h_mag, 1)],
    ]],
    pointing: pointingTable(lead, ahead, numbers("90% within (\u2033)", "radius_90_arcsec", twoDigits), numbers(`In a ${lead.field_deg}\u00b0 field`, "p_in_field", percent)),
  };
}

// `steps` leads to other objects, and `decisions` is the means to decide about this one.
function objectPanel(object, steps, decisions) {
  const seen = rowsOf(object.observations), ahead = rowsOf(object.pointing);
  const { names, verdict, findings, values, pointing } = (isLead(object.id) ? leadParts : orbitParts)(object, seen, ahead);
  const track = [{ label: "seen", colour: "blue", rows: seen, joined: true }];
  if (!isLead(object.id)) track.push({ label: "next nights", colour: "grey", rows: ahead, joined: true });
  return [
    element("div", { class: "controls" }, element("h2", { tabindex: -1 }, [titleOf(object.id), ...names].filter(Boolean).join(" \u00b7 ")), steps),
    object.impact && element("p", { class: "bad" }, `Warning: ${object.impact}.`),
    element("p", {}, verdict),
    (object.review || object.note) && element("p", { id: "review", class: "warning" },
      object.review && `It is ${object.review}. `, object.note && ["Note: ", element("q", {}, object.note)]),
    decisions,
    stampRow(object, seen),
    element("div", { class: "plots" }, skyPlot("Track on the sky", track), timePlots(seen), object.diagram && orbitDiagram(object.diagram)),
    element("div", { class: "two" },
      element("div", {}, element("h3", {}, "Findings"), element("ul", {}, findings.filter(Boolean).map((text) => element("li", {}, prose(text)))), historyList(object)),
      element("div", {}, element("h3", {}, values[0]), pairs(values[1]), object.cloud && element("div", { class: "plots" }, cloudPlot(rowsOf(object.cloud))))),
    pointing,
    observationsTable(seen),
  ];
}
