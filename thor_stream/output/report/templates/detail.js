// One orbit's panel. Text from the store only ever becomes text nodes.

const BLUE = "#1f63b5", ORANGE = "#d9590b", GREY = "#a9b1bc";
const BAND_COLOURS = { g: "#1d7a46", r: "#c62f2f", i: "#7b4bb0" };

function element(name, attributes, ...children) {
  const drawn = ["svg", "circle", "line", "polyline", "text"].includes(name);
  const node = drawn ? document.createElementNS("http://www.w3.org/2000/svg", name) : document.createElement(name);
  for (const [key, value] of Object.entries(attributes)) node.setAttribute(key, value);
  node.append(...children.flat());
  return node;
}

const fixed = (value, places) => (value === null ? "-" : value.toFixed(places));
const utc = (mjd) => new Date(Math.round((mjd - 40587) * 86400) * 1000).toISOString().slice(0, 19).replace("T", " ");
const gradeBadge = (grade) => element("span", { class: "grade " + grade }, grade);

function sexagesimal(value, places) {
  const ticks = Math.round(value * 3600 * 10 ** places), seconds = Math.floor(ticks / 10 ** places);
  const parts = [Math.floor(seconds / 3600), Math.floor(seconds / 60) % 60, seconds % 60];
  return parts.map((part) => String(part).padStart(2, "0")).join(" ") + "." + String(ticks % 10 ** places).padStart(places, "0");
}
const hours = (ra) => (ra === null ? "-" : sexagesimal(ra / 15, 2).replace(/^24/, "00"));
const degrees = (dec) => (dec === null ? "-" : (dec < 0 ? "-" : "+") + sexagesimal(Math.abs(dec), 1));

// A linear scale that covers the values, with round ticks.
function scale(values, from, to, leastSpan) {
  const low = Math.min(...values), high = Math.max(...values);
  const span = 1.15 * Math.max(high - low, leastSpan), start = (low + high - span) / 2;
  const power = 10 ** Math.floor(Math.log10(span / 4.5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => span / size <= 4.5) ?? 10 * power;
  const ticks = [];
  for (let count = Math.ceil(start / step); count * step <= start + span; count++) ticks.push(count * step);
  return { at: (value) => from + ((to - from) * (value - start)) / span, ticks };
}

// Each series is {label, colour, points: [[x, y, error]], joined}.
function plot(title, series, options) {
  const { xLabel, flipX, flipY, leastX = 1, leastY = 1, xTick = (value) => value } = options;
  const points = series.flatMap((one) => one.points);
  if (!points.length) return element("div", {}, element("h3", {}, title), element("p", { class: "aside" }, "No data."));
  const [left, right, top, bottom] = [32, 214, 16, 140];
  const x = scale(points.map((point) => point[0]), flipX ? right : left, flipX ? left : right, leastX);
  const heights = points.flatMap(([, value, error]) => [value - (error || 0), value + (error || 0)]);
  const y = scale(heights, flipY ? top : bottom, flipY ? bottom : top, leastY);
  const line = (x1, y1, x2, y2, stroke) => element("line", { x1, y1, x2, y2, stroke });
  const label = (x, y, anchor, text, style = "") => element("text", { x, y, "text-anchor": anchor, style }, text);
  const short = (value) => String(+value.toFixed(5));
  const svg = element("svg", { viewBox: "0 0 220 168", role: "img", "aria-label": title });
  for (const tick of x.ticks) svg.append(line(x.at(tick), top, x.at(tick), bottom, "#eef0f3"), label(x.at(tick), 151, "middle", short(xTick(tick))));
  for (const tick of y.ticks) svg.append(line(left, y.at(tick), right, y.at(tick), "#eef0f3"), label(left - 3, y.at(tick) + 3, "end", short(tick)));
  svg.append(label((left + right) / 2, 164, "middle", xLabel));
  let legendAt = left;
  for (const { label: name, colour, points, joined } of series) {
    const places = points.map((point) => [x.at(point[0]), y.at(point[1])]);
    if (joined) svg.append(element("polyline", { points: places.join(" "), fill: "none", stroke: colour, "stroke-width": 0.7 }));
    points.forEach(([, value, error], row) => {
      const [cx, cy] = places[row];
      if (error) svg.append(line(cx, y.at(value - error), cx, y.at(value + error), colour + "66"));
      svg.append(element("circle", { cx, cy, r: 2.2, fill: colour }));
    });
    svg.append(label(legendAt, 10, "start", "\u25cf " + name, "fill:" + colour));
    legendAt += 18 + 5 * name.length;
  }
  return element("div", {}, element("h3", {}, title), svg);
}

function trackPlot(seen, ahead) {
  // Right ascension runs on from one point to the next, so that a track across 0h stays in one piece.
  let previous = seen.ra_deg[0];
  const unwrapped = (ra) => (previous = ra + 360 * Math.round((previous - ra) / 360));
  const path = (columns) => columns.ra_deg.flatMap((ra, row) => (ra === null ? [] : [[unwrapped(ra), columns.dec_deg[row]]]));
  const series = [
    { label: "seen", colour: BLUE, points: path(seen), joined: true },
    { label: "next nights", colour: GREY, points: path(ahead), joined: true },
  ];
  const options = { xLabel: "RA (deg)", flipX: true, leastX: 0.02, leastY: 0.02, xTick: (ra) => ((ra % 360) + 360) % 360 };
  return plot("Track (Dec, deg)", series, options);
}

function timePlots(seen) {
  const xLabel = "days from " + utc(seen.mjd_utc[0]).slice(0, 10);
  const against = (values, errors, wanted = () => true) =>
    values.flatMap((value, row) => (value !== null && wanted(row) ? [[seen.mjd_utc[row] - seen.mjd_utc[0], value, errors[row]]] : []));
  const residuals = [
    { label: "RA", colour: BLUE, points: against(seen.residual_ra_arcsec, seen.sigma_ra_arcsec) },
    { label: "Dec", colour: ORANGE, points: against(seen.residual_dec_arcsec, seen.sigma_dec_arcsec) },
  ];
  const bands = [...new Set(seen.band)].sort().map((band, rank) => ({
    label: band || "no band",
    colour: Object.hasOwn(BAND_COLOURS, band) ? BAND_COLOURS[band] : [BLUE, ORANGE, GREY][rank % 3],
    points: against(seen.mag, seen.mag_err, (row) => seen.band[row] === band),
  }));
  return [plot("Residuals (arcsec)", residuals, { xLabel, leastY: 0.2 }), plot("Light curve (mag)", bands, { xLabel, flipY: true })];
}

function textTable(columns) {
  const cells = Object.values(columns);
  const head = element("tr", {}, Object.keys(columns).map((name) => element("th", {}, name)));
  const rows = cells[0].map((_, row) => element("tr", {}, cells.map((column) => element("td", {}, column[row] ?? ""))));
  return element("div", { class: "scroll" }, element("table", {}, element("thead", {}, head), element("tbody", {}, rows)));
}

const timeAndPlace = (columns) => ({ UTC: columns.mjd_utc.map(utc), RA: columns.ra_deg.map(hours), Dec: columns.dec_deg.map(degrees) });

function pointingTable(ahead) {
  const given = (cells) => cells.map((cell, row) => (ahead.remark[row] ? "" : cell));
  return textTable({
    UTC: ahead.mjd_utc.map((mjd, row) => utc(mjd).slice(0, ahead.remark[row] ? 10 : 16)),
    RA: ahead.ra_deg.map((ra, row) => ahead.remark[row] || hours(ra)),
    Dec: given(ahead.dec_deg.map(degrees)),
    "Alt.": given(ahead.altitude_deg.map((angle) => fixed(angle, 0))),
    Moon: given(ahead.moon_deg.map((angle) => fixed(angle, 0))),
    V: given(ahead.v_mag.map((mag) => fixed(mag, 1))),
    "Rate (\u2033/min)": given(ahead.ra_rate_arcsec_min.map((rate, row) => `${fixed(rate, 2)}, ${fixed(ahead.dec_rate_arcsec_min[row], 2)}`)),
    "1\u03c3 (\u2033)": given(ahead.sigma_major_arcsec.map((major, row) => `${fixed(major, 1)} \u00d7 ${fixed(ahead.sigma_minor_arcsec[row], 1)}`)),
    PA: given(ahead.position_angle_deg.map((angle) => fixed(angle, 0))),
    "Elong.": given(ahead.elongation_deg.map((angle) => fixed(angle, 0))),
  });
}

function stampRow(orbit) {
  if (!orbit.stamps) {
    return [element("p", { class: "aside" }, "For any stamps: ", element("code", {}, `thor-stream report --orbit ${orbit.orbit_id} \u2026`))];
  }
  const seen = orbit.observations;
  const figures = orbit.stamps.map(([row, png]) => element("figure", {},
    element("img", { src: "data:image/png;base64," + png, alt: "Stamp of " + seen.obs_id[row], title: seen.obs_id[row] }),
    element("figcaption", {}, utc(seen.mjd_utc[row]).slice(5, 16), element("br", {}), `${seen.observatory[row]} ${fixed(seen.mag[row], 1)} ${seen.band[row]}`)));
  return figures.length ? [element("h3", {}, "Stamps: north up, east left"), element("div", { class: "stamps" }, figures)] : [];
}

function siteSummary(seen) {
  return [...new Set(seen.observatory)].map((code) => {
    const rows = seen.observatory.flatMap((other, row) => (other === code ? [row] : []));
    const squares = rows.reduce((sum, row) => sum + seen.residual_ra_arcsec[row] ** 2 + seen.residual_dec_arcsec[row] ** 2, 0);
    return `${code}: ${rows.length}, rms ${fixed(Math.sqrt(squares / rows.length / 2), 2)}\u2033`;
  }).join("; ");
}

// Text in which each mention of another orbit is a link to it.
const withLinks = (text) => text.split(/\b(orbit \d+)\b/).map((part, rank) => (rank % 2 ? element("a", { href: "#" + part.replace(" ", "-") }, part) : part));

function observationsTable(seen) {
  const remarks = (name, row) => [name && "named " + name, seen.stationary[row] && "stationary", seen.sent[row] && "sent"];
  return textTable({
    obs_id: seen.obs_id,
    ...timeAndPlace(seen),
    Site: seen.observatory,
    Mag: seen.mag.map((mag, row) => `${fixed(mag, 2)} ${seen.band[row]}`),
    "Linked by": seen.linked_by,
    Remarks: seen.known_name.map((name, row) => remarks(name, row).filter(Boolean).join(", ")),
  });
}

function orbitPanel(orbit) {
  const kind = [orbit.orbit_class, ...orbit.flags];
  const standing = [orbit.review, orbit.held && "held until accepted", orbit.note, orbit.state === "dormant" && "dormant", orbit.n_sent && `${orbit.n_sent} observations sent`];
  const elements = { ...orbit.elements, H: fixed(orbit.h_mag, 1), "MOID (au)": fixed(orbit.moid_au, 5) };
  return [
    element("h2", {}, `Orbit ${orbit.orbit_id} \u00b7 ${orbit.trk_sub} \u00b7 ${kind.filter(Boolean).join(", ")}`),
    element("p", { class: "impact" }, orbit.impact && `Warning: ${orbit.impact}.`),
    element("p", {}, gradeBadge(orbit.grade), " ", withLinks(orbit.reasons), standing.filter(Boolean).map((text) => " \u00b7 " + text)),
    element("p", {}, `${orbit.n_obs} observations (${orbit.n_separated} well separated) on ${orbit.n_nights} nights over ` +
      `${fixed(orbit.arc_days, 1)} days; ${orbit.model} fit, reduced \u03c7\u00b2 ${fixed(orbit.reduced_chi2, 2)}; significance ${fixed(orbit.significance, 1)}. ` +
      siteSummary(orbit.observations) + (orbit.extra_sigma_arcsec ? `. Its own scatter of ${orbit.extra_sigma_arcsec}\u2033 is allowed for.` : ".")),
    element("p", {}, `Closest approach: ${orbit.approach}.`),
    ...stampRow(orbit),
    element("div", { class: "plots" }, trackPlot(orbit.observations, orbit.pointing), timePlots(orbit.observations)),
    element("h3", {}, `Elements at MJD ${fixed(orbit.mjd_tdb, 4)} TDB`),
    element("div", { class: "elements" }, Object.entries(elements).map(([name, text]) => element("div", {}, element("span", {}, name), " " + text))),
    element("h3", {}, `Where to point from ${orbit.observatory}, at the best time of the night`),
    pointingTable(orbit.pointing),
    element("details", {}, element("summary", {}, "Observations"), observationsTable(orbit.observations)),
    element("p", { class: "aside" }, "To decide: ", element("code", {}, `thor-stream accept|reject ${orbit.orbit_id} --store \u2026`)),
  ];
}
