"use strict";
// Unpacks what `packing.py` packed, and holds what the page's parts share.
// A "row" is a bundle's place on the page. A study's whole tracts come first, and then
// the bundles, each by the falling total length of their streamlines.
const POINTS = 21;
const byId = (id) => document.getElementById(id);
const range = (count) => Array.from({ length: count }, (_, at) => at);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const number = (value, digits = 0) => value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });
const rounded = (value) => (Math.abs(value) >= 100 ? number(value) : String(Number(value.toPrecision(3))));
const counted = (count, what) => `${number(count)} ${what}${count === 1 ? "" : "s"}`;
const css = (colour) => `rgb(${colour.map(Math.round)})`;
const inOrder = new Intl.Collator("en", { numeric: true }).compare;

// Users' text reaches the page only through this, or a canvas, so it is never read as HTML.
function add(parent, tag, text = "", properties = {}) {
  return Object.assign(parent.appendChild(document.createElement(tag)), { textContent: text }, properties);
}

function unpacked(text, Type) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Type(bytes.buffer);
}

// In RAS mm.
function unpackedLines(packed) {
  const starts = unpacked(packed.starts, Float32Array), steps = unpacked(packed.steps, Int8Array);
  const points = new Float32Array((starts.length / 4) * POINTS * 3);
  for (let start = 0, step = 0, at = 0; start < starts.length; start += 4) {
    for (let axis = 0; axis < 3; axis++) points[at++] = starts[start + axis];
    for (let left = (POINTS - 1) * 3; left > 0; left--, at++) points[at] = points[at - 3] + steps[step++] * starts[start + 3];
  }
  return points;
}

// Gives a function from a row to its values.
function unpackedRows({ width, length, ...packed }) {
  const codes = unpacked(packed.codes, width === 1 ? Uint8Array : Uint16Array);
  const low = unpacked(packed.low, Float32Array), step = unpacked(packed.step, Float32Array);
  return (row) => Array.from(codes.subarray(row * length, (row + 1) * length), (code) => (code ? low[row] + (code - 1) * step[row] : NaN));
}

const data = JSON.parse(byId("scene").textContent), { noun } = data;
const labels = unpacked(data.labels, Int32Array), nameOf = unpacked(data.nameOf, Int32Array);
const centroids = unpackedLines(data.centroids), hasCentroid = unpacked(data.hasCentroid, Uint8Array);
const lines = unpackedLines(data.lines), bounds = unpacked(data.bounds, Int32Array), subjectOf = unpacked(data.subjectOf, Uint8Array);
const figures = data.figures.map((figure) => ({ ...figure, values: unpacked(figure.values, figure.whole ? Float64Array : Float32Array) }));
const sizes = figures[0].values, lengths = figures.find(({ name }) => name.startsWith("Mean length")).values;
const image = data.image && { ...data.image, shades: unpacked(data.image.shades, Uint8Array) };
const layers = (data.heat?.layers ?? []).map(({ name, rows }) => ({ name, exact: rows.width > 1, of: unpackedRows(rows) }));

const isTract = (row) => row < data.tracts;
const rowOf = (label) => labels.indexOf(label, data.tracts);
const numberedName = (row) => `${noun[0].toUpperCase()}${noun.slice(1)} ${labels[row]}`;
const describedName = (row) => numberedName(row) + (data.regions[row] ? `: ${data.regions[row]}` : "");
// The `tractID` of the tables, which every option takes too.
const idOf = (row) => data.ids[row] ?? (data.names[nameOf[row]].trim() ? data.names[nameOf[row]] : String(labels[row]));

const PALETTE = [
  [250, 90, 80], [70, 150, 255], [255, 200, 60], [60, 205, 130], [190, 120, 255], [255, 140, 50], [60, 215, 225], [255, 120, 190],
  [170, 220, 70], [130, 130, 255], [235, 190, 150], [40, 170, 160], [220, 80, 220], [160, 205, 250], [205, 160, 40], [180, 245, 200],
];

// Bundles of one name make a group, and a whole tract or one with no name is a group alone.
// Whole tracts come first, and then the named.
function grouped() {
  const byName = new Map();
  labels.forEach((_, row) => {
    const name = data.names[nameOf[row]], key = name.trim() ? `${isTract(row)} ${nameOf[row]}` : row;
    if (!byName.has(key)) byName.set(key, { name: key === row ? describedName(row) : name, tract: isTract(row), named: key !== row, rows: [], size: 0, extent: 0 });
    const group = byName.get(key);
    group.rows.push(row);
    group.size += sizes[row];
    group.extent += sizes[row] * lengths[row] || 0;
  });
  const found = [...byName.values()].sort((a, b) => (b.size > 0) - (a.size > 0) || b.tract - a.tract || b.named - a.named || b.extent - a.extent);
  const tractOf = unpacked(data.tractOf, Int32Array), colours = new Map(); // a tract has one colour on both sides
  for (const group of found) {
    const tract = group.named ? tractOf[nameOf[group.rows[0]]] : group.name;
    group.rows.sort((a, b) => sizes[b] - sizes[a]);
    if (!colours.has(tract)) colours.set(tract, PALETTE[colours.size % PALETTE.length]);
    group.colour = colours.get(tract);
  }
  return found;
}

const groups = grouped(), groupOf = [];
for (const group of groups) for (const row of group.rows) groupOf[row] = group;
const titleOf = (row) => (groupOf[row].named ? idOf(row) : groupOf[row].name);

// What the reader has asked for. Each part of the page listens to it.
const choice = { rows: [], title: "", found: null };
const listeners = { chosen: [], searched: [] };

// Some rows of one group, or none.
function choose(rows) {
  Object.assign(choice, { rows, title: rows.length > 1 ? groupOf[rows[0]].name : rows.length ? titleOf(rows[0]) : "" });
  for (const listener of listeners.chosen) listener();
}

// Calls visit(points, line, row, subject) for about `most` streamlines of these rows, or for the
// centroid of one that has no sample. A larger bundle gets more.
function eachLine(rows, most, visit) {
  const total = rows.reduce((sum, row) => sum + Math.sqrt(sizes[row]), 0);
  for (const row of rows) {
    const count = Math.min(bounds[row + 1] - bounds[row], Math.ceil((most * Math.sqrt(sizes[row])) / total));
    for (let line = bounds[row]; line < bounds[row] + count; line++) visit(lines, line, row, subjectOf[line]);
    if (!count && hasCentroid[row]) visit(centroids, row, row, -1);
  }
}

// The mean of these rows' points, and the ends of the box around nearly all of them.
function placeOf(rows) {
  const values = [[], [], []];
  eachLine(rows, 300, (points, line) => {
    for (let at = 0; at < POINTS * 3; at++) values[at % 3].push(points[line * POINTS * 3 + at]);
  });
  if (!values[0].length) return null;
  const sorted = values.map((own) => Float32Array.from(own).sort());
  const at = (share) => sorted.map((own) => own[Math.round(share * (own.length - 1))]);
  return { middle: at(0.5), box: [at(0.002), at(0.998)] };
}
