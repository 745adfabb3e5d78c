// Plots, as SVG. All are drawn at the width of a phone, so that their labels can be read on one.
"use strict";

const WIDTH = 320, HEIGHT = 250, FRAME = { left: 52, right: 312, top: 26, bottom: 212 };
const RADIANS = Math.PI / 180;
const BAND_COLOURS = new Map([["g", "green"], ["r", "red"], ["i", "purple"], ["z", "orange"], ["u", "blue"]]);

const ink = (colour) => `var(--${colour})`;
const label = (x, y, anchor, text, more = {}) => element("text", { x, y, "text-anchor": anchor, ...more }, text);
const stroke = (places, colour, width = 1) => element("polyline", { points: places.join(" "), fill: "none", stroke: ink(colour), "stroke-width": width });
const bounds = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
const picture = (title, ...content) => element("figure", { class: "plot" }, element("figcaption", {}, title), content);
const drawing = (summary, ...parts) => element("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": summary }, parts);

// One path for all, since there may be thousands.
function dots(places, colour, size = Math.max(1.6, Math.min(5.5, 60 / Math.sqrt(places.length)))) {
  const d = places.map(([x, y]) => `M${x.toFixed(1)} ${y.toFixed(1)}h0`).join("");
  return element("path", { class: "dots", d, stroke: ink(colour), "stroke-width": size, "stroke-linecap": "round" });
}

function legend(series) {
  let x = 6;
  return series.filter((one) => one.label && one.points.length).map((one) => {
    const at = x;
    x += 22 + 6.4 * one.label.length;
    return [dots([[at, 10]], one.colour, 7), label(at + 7, 14, "start", one.label)];
  });
}

// A linear scale that covers the values, with round ticks.
function scale(values, from, to, leastSpan) {
  const [low, high] = bounds(values), span = 1.12 * Math.max(high - low, leastSpan), start = (low + high - span) / 2;
  const power = 10 ** Math.floor(Math.log10(span / 4.5));
  const step = [1, 2, 5, 10].map((factor) => factor * power).find((size) => span / size <= 4.5) ?? 10 * power;
  const ticks = [];
  for (let count = Math.ceil(start / step); count * step <= start + span; count++) ticks.push(count * step);
  return { at: (value) => from + ((to - from) * (value - start)) / span, ticks };
}

const tickText = (value) => (Math.abs(value) >= 1e4 ? value.toLocaleString("en", { notation: "compact" }) : String(+value.toFixed(5)));

// Each series is {label, colour, points: [[x, y, error]], joined}. An axis is {label, flip, least, text, ticks, reach}.
// With `aspect`, the length on the sky of a unit of x against one of y, the plot is true to shape.
function plot(title, series, xAxis, yAxis, aspect) {
  const points = series.flatMap((one) => one.points), { left, right, top, bottom } = FRAME;
  if (!points.length) return picture(title, aside("No data."));
  const xs = [...points.map(([x]) => x), ...(xAxis.reach ?? [])];
  const ys = [...points.flatMap(([, y, error]) => [y - (error || 0), y + (error || 0)]), ...(yAxis.reach ?? [])];
  let [leastX, leastY] = [xAxis.least ?? 1, yAxis.least ?? 1];
  if (aspect) {
    const span = (values) => bounds(values).reduce((low, high) => high - low);
    const perPixel = Math.max((span(xs) * aspect) / (right - left), Math.max(span(ys), leastY) / (bottom - top));
    [leastX, leastY] = [(perPixel * (right - left)) / aspect, perPixel * (bottom - top)];
  }
  const x = scale(xs, ...(xAxis.flip ? [right, left] : [left, right]), leastX);
  const y = scale(ys, ...(yAxis.flip ? [top, bottom] : [bottom, top]), leastY);
  const xTicks = (xAxis.ticks ?? x.ticks).filter((tick) => x.at(tick) >= left && x.at(tick) <= right);
  const marks = series.map(({ colour, points: own, joined }) => {
    const places = own.map((point) => [x.at(point[0]), y.at(point[1])]);
    const bars = own.map(([, value, error], row) => (error ? `M${places[row][0]} ${y.at(value - error)}V${y.at(value + error)}` : "")).join("");
    return [joined && stroke(places, colour), bars && element("path", { d: bars, stroke: ink(colour), opacity: 0.4 }), dots(places, colour)];
  });
  return picture(title, drawing(`${title}: ${yAxis.label} against ${xAxis.label}, ${counted(points.length, "point")}`,
    xTicks.map((tick) => [stroke([[x.at(tick), top], [x.at(tick), bottom]], "line"), label(x.at(tick), bottom + 15, "middle", (xAxis.text ?? tickText)(tick))]),
    y.ticks.map((tick) => [stroke([[left, y.at(tick)], [right, y.at(tick)]], "line"), label(left - 4, y.at(tick) + 4, "end", tickText(tick))]),
    label((left + right) / 2, HEIGHT - 5, "middle", xAxis.label),
    label(-(top + bottom) / 2, 10, "middle", yAxis.label, { transform: "rotate(-90)" }),
    marks, legend(series)));
}

// Each series is {label, colour, rows, joined}, and its rows have ra_deg and dec_deg. North is up and east left.
function skyPlot(title, series) {
  const placed = series.map((one) => one.rows.filter((row) => row.ra_deg != null)), first = placed.flat()[0];
  let previous = first?.ra_deg; // Right ascension runs on from point to point, so that a track across 0h stays whole.
  const unwrapped = (ra, joined) => {
    const near = ra + 360 * Math.round((previous - ra) / 360);
    if (joined) previous = near;
    return near;
  };
  const drawn = series.map((one, rank) => ({ ...one, points: placed[rank].map((row) => [unwrapped(row.ra_deg, one.joined), row.dec_deg]) }));
  const xAxis = { label: "RA (deg)", flip: true, text: (ra) => tickText(((ra % 360) + 360) % 360) };
  return plot(title, drawn, xAxis, { label: "Dec (deg)", least: 0.03 }, Math.max(Math.cos(first?.dec_deg * RADIANS), 0.05));
}

function timePlots(seen) {
  const start = seen[0]?.mjd_utc, [unit, perDay] = seen.at(-1)?.mjd_utc - start < 2 ? ["hours", 24] : ["days", 1];
  const time = { label: `${unit} from ${utc(start)} UTC`, least: 0.1 };
  const against = (rows, field, error) => rows.filter((row) => row[field] != null).map((row) => [(row.mjd_utc - start) * perDay, row[field], row[error]]);
  const residuals = [
    { label: "RA", colour: "blue", points: against(seen, "residual_ra_arcsec", "sigma_ra_arcsec") },
    { label: "Dec", colour: "orange", points: against(seen, "residual_dec_arcsec", "sigma_dec_arcsec") },
  ];
  const bands = [...new Set(seen.map((row) => row.band))].sort().map((band, rank) => ({
    label: (band || "no band").slice(0, 8),
    colour: BAND_COLOURS.get(band) ?? ["blue", "grey", "orange"][rank % 3],
    points: against(seen.filter((row) => row.band === band), "mag", "mag_err"),
  }));
  return [
    plot("Residuals", residuals, time, { label: "O \u2212 C (arcsec)", least: 0.2, reach: [0] }),
    plot("Light curve", bands, time, { label: "apparent magnitude", flip: true }),
  ];
}

const GM_SUN = 2.959122083e-4; // au^3/day^2
const PLANETS_AU = { Venus: 0.723, Earth: 1, Mars: 1.524, Jupiter: 5.2, Saturn: 9.54, Uranus: 19.2, Neptune: 30.1 };
const cross = ([a, b, c], [d, e, f]) => [b * f - c * e, c * d - a * f, a * e - b * d];

// The conic through a state, out to `reach` au, in the ecliptic's x and y. At an angle t from the present position,
// r = p / (1 + e cos v cos t - e sin v sin t), with p = h^2/GM, e cos v = p/r0 - 1 and e sin v = h r0' / GM.
function conic(state, reach) {
  const position = state.slice(0, 3), velocity = state.slice(3), r0 = Math.hypot(...position);
  const pole = cross(position, velocity), h = Math.hypot(...pole), p = h ** 2 / GM_SUN, ahead = cross(pole, position);
  const eCos = p / r0 - 1, eSin = (h * position.reduce((sum, x, axis) => sum + x * velocity[axis], 0)) / r0 / GM_SUN;
  const anomaly = Math.atan2(eSin, eCos), points = [];
  for (let step = -180; step <= 180; step++) {
    const t = Math.PI * Math.sin((step * RADIANS) / 2) - anomaly, r = p / (1 + eCos * Math.cos(t) - eSin * Math.sin(t));
    if (r > 0 && r < reach) points.push([0, 1].map((axis) => (r / r0) * (position[axis] * Math.cos(t) + (ahead[axis] / h) * Math.sin(t))));
  }
  return points;
}

// `states` has the best fit, or several equally likely orbits.
function orbitDiagram({ states, earth }) {
  const distances = states.map((state) => Math.hypot(...state.slice(0, 3))).sort((a, b) => a - b);
  const paths = states.map((state) => conic(state, Math.max(4 * distances[distances.length >> 1], 6)));
  const extents = paths.map((path) => bounds(path.map((point) => Math.hypot(...point)))[1]).sort((a, b) => a - b);
  const radius = 1.08 * Math.max(extents[extents.length >> 1], 1.6), perAu = 108 / radius;
  const at = ([x, y]) => [WIDTH / 2 + x * perAu, 134 - y * perAu], [cx, cy] = at([0, 0]);
  const planets = Object.entries(PLANETS_AU).filter(([, au]) => au * perAu > 8 && au < 1.05 * radius);
  const bodies = [
    { label: "Sun", colour: "orange", points: [[0, 0]] }, { label: "Earth", colour: "green", points: [earth] },
    { label: "object", colour: "blue", points: states },
  ];
  const bar = 10 ** Math.floor(Math.log10(radius / 1.5));
  return picture(states.length > 1 ? `${states.length} possible orbits` : "Orbit", drawing(`The orbit from the ecliptic's north, out to ${twoDigits(radius)} au`,
    planets.map(([, au]) => element("circle", { cx, cy, r: au * perAu, fill: "none", stroke: ink("grey"), "stroke-width": 0.6 })),
    paths.map((path) => stroke(path.map(at), "blue", states.length > 1 ? 0.3 : 1.3)),
    planets.slice(-1).map(([name, au]) => label(cx, cy + au * perAu + 12, "middle", name)),
    bodies.map(({ colour, points }) => dots(points.map(at), colour, points.length > 1 ? 3 : 6)), legend(bodies),
    stroke([[8, 242], [8 + bar * perAu, 242]], "soft", 1.5), label(8, 236, "start", `${bar} au`)));
}

function cloudPlot(cloud) {
  return skyPlot(`Cloud at ${utc(cloud[0]?.mjd_utc)} UTC`, [{ label: "equally likely positions", colour: "purple", rows: cloud }]);
}
