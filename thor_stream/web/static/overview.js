// The plots of the whole store.
"use strict";

const OBLIQUITY = 23.4393 * RADIANS;
const KINDS = [["other", "grey"], ["candidate", "blue"], ["near-Earth or hyperbolic?", "orange"]];

// Hammer's equal-area projection, with east to the left and 0h in the middle.
function hammer(ra, dec) {
  const half = (ra > 180 ? 360 - ra : -ra) * RADIANS / 2, cosine = Math.cos(dec * RADIANS);
  const size = 1 / Math.sqrt(1 + cosine * Math.cos(half));
  return [WIDTH / 2 + 156 * size * cosine * Math.sin(half), 130 - 78 * size * Math.sin(dec * RADIANS)];
}

function skyMap(series) {
  const steps = (place) => Array.from({ length: 61 }, (_, step) => hammer(...place(step / 60)));
  const around = (share) => (180.001 + 359.998 * share) % 360;
  return picture("Where each orbit was last seen", drawing("A map of the whole sky, with the ecliptic",
    [180.001, 240, 300, 0, 60, 120, 180].map((ra) => stroke(steps((share) => [ra, 180 * share - 90]), ra % 180 < 1 && ra ? "grey" : "line")),
    [-60, -30, 0, 30, 60].map((dec) => stroke(steps((share) => [around(share), dec]), "line")),
    stroke(steps((share) => [around(share), Math.atan(Math.tan(OBLIQUITY) * Math.sin(around(share) * RADIANS)) / RADIANS]), "grey"),
    [16, 20, 4, 8].map((hour) => label(...hammer(15 * hour, -12), "middle", hour + "h")),
    series.map(({ colour, points }) => dots(points.map((point) => hammer(...point)), colour)),
    label(WIDTH / 2, 232, "middle", "RA 0h is in the middle. The curve is the ecliptic."), legend(series)));
}

function drawOverview() {
  if (!byId("overview-data")) return;
  const { sample, trends } = JSON.parse(byId("overview-data").textContent), orbits = rowsOf(sample);
  const byKind = (rows, place) => KINDS.map(([name, colour], kind) => ({ label: name, colour, points: rows.filter((row) => row.kind === kind).map(place) }));
  const bound = orbits.filter((row) => row.a_au > 0 && row.a_au < 200);
  const axis = {
    label: "a (au)" + (bound.length < orbits.length ? `; ${grouped(orbits.length - bound.length)} unbound or past 200 not shown` : ""),
    least: 0.3, ticks: [0.5, 1, 2, 3, 5, 10, 30, 100].map(Math.log10), text: (log) => tickText(10 ** log),
  };
  const against = (field) => byKind(bound, (row) => [Math.log10(row.a_au), row[field]]);
  filled(byId("population"),
    skyMap(byKind(orbits.filter((row) => row.seen_ra_deg != null), (row) => [row.seen_ra_deg, row.seen_dec_deg])),
    plot("Eccentricity", against("e"), axis, { label: "e", least: 0.2, reach: [0] }),
    plot("Inclination", against("i_deg"), axis, { label: "i (deg)", reach: [0] }));

  const years = trends.at(-1)?.night - trends[0]?.night > 300;
  const dates = { label: years ? "night" : `night, to ${utc(trends.at(-1)?.night, 10)}`, least: 4, text: (night) => (years ? utc(night, 7) : utc(night, 10).slice(5)) };
  const trend = (title, ...fields) => plot(title, fields.map((field, rank) => ({
    label: field.replace("_", " "), colour: rank === fields.length - 1 ? "blue" : "grey", joined: true,
    points: trends.filter((row) => row[field] != null).map((row) => [row.night, row[field]]),
  })), dates, { label: "number", least: 4, reach: [0] });
  filled(byId("trends"), trend("Alerts", "alerts", "accepted"), trend("New orbits", "new_orbits"), trend("Unlinked detections", "pool"));
}

drawOverview();
addEventListener("revised", async () => {
  try {
    await refreshPart(byId("totals"));
    if (await refreshPart(byId("night"))) drawOverview();
  } catch {
    watch.revision = null; // so that the next look tries again
  }
});
