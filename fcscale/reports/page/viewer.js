"use strict";
// The 3D view, its controls and the three anatomical views. Clusters come by falling size.
const WHILE_MOVING = 5000; // centroids drawn during a drag
const byId = (id) => document.getElementById(id);
const number = (value, digits = 0) => value.toLocaleString("en", { minimumFractionDigits: digits, maximumFractionDigits: digits });

function decoded(text, Type) {
  const binary = atob(text), bytes = new Uint8Array(binary.length);
  for (let i = 0; i < bytes.length; i++) bytes[i] = binary.charCodeAt(i);
  return new Type(bytes.buffer);
}

const scene = JSON.parse(byId("scene").textContent);
const centroids = decoded(scene.centroids, Int16Array), labels = decoded(scene.labels, Int32Array);
const members = decoded(scene.members, Int16Array), owners = decoded(scene.owners, Int32Array);
const figures = scene.figures.map((figure) => ({ ...figure, values: decoded(figure.values, figure.whole ? Int32Array : Float32Array) }));
const sizes = figures[0].values;
const { noun, sampled } = byId("picked").dataset;

const START = { turn: -1.15, tilt: 0.3, zoom: 1.1, x: 0, y: 0 };
const state = { ...START, picked: -1, shown: sizes.length };
const main = new Raster(byId("view"));
const fixed = [["axial", 0, Math.PI / 2], ["coronal", 0, 0], ["sagittal", -Math.PI / 2, 0]].map(
  ([id, turn, tilt]) => [new Raster(byId(id)), { turn, tilt, zoom: 0.95, x: 0, y: 0 }],
);

// With no turn and no tilt the eye is behind the head, so that right is on the right.
function viewOf({ turn, tilt, zoom, x, y }) {
  const [c, s, ct, st] = [Math.cos(turn), Math.sin(turn), Math.cos(tilt), Math.sin(tilt)];
  return { axes: [[c, s, 0], [-s * st, c * st, ct], [s * ct, -c * ct, st]], zoom, shift: [x, y], reach: scene.reach };
}

function colourOf(label) {
  const hue = (label * 0.61803) % 1;
  return [0, 1 / 3, 2 / 3].map((phase) => 155 + 100 * Math.cos(2 * Math.PI * (hue - phase)));
}

function draw(raster, camera, most = Infinity) {
  const byCluster = byId("colour").value === "cluster", { picked } = state;
  const thick = raster === main && state.shown < 20000 ? 2 : 1;
  raster.begin(viewOf(camera));
  for (let row = 0; row < Math.min(state.shown, most); row++) {
    const light = (picked < 0 ? 1 : 0.35) * (1 - 0.03 * ((row * 7) % 10)); // so that neighbours stand apart
    raster.line(centroids, row, row, byCluster ? colourOf(labels[row]) : null, light, thick, 0);
  }
  if (picked >= 0) {
    owners.forEach((owner, row) => owner === picked && raster.line(members, row, picked, [255, 196, 70], 1, thick, 20));
    raster.line(centroids, picked, picked, [255, 255, 255], 1, thick + 2, 40);
  }
  raster.end();
}

let frame = 0, settling = 0;
function moved() {
  cancelAnimationFrame(frame);
  clearTimeout(settling);
  frame = requestAnimationFrame(() => draw(main, state, WHILE_MOVING));
  if (state.shown > WHILE_MOVING) settling = setTimeout(() => draw(main, state), 150);
}

function drawAll() {
  cancelAnimationFrame(frame);
  draw(main, state);
  for (const [raster, camera] of fixed) draw(raster, camera);
}

function add(parent, tag, text = "") {
  return Object.assign(parent.appendChild(document.createElement(tag)), { textContent: text });
}

function pick(row) {
  const panel = byId("picked");
  state.picked = row;
  panel.replaceChildren();
  if (row >= 0) {
    add(panel, "h3", scene.names ? scene.names[row] : `${noun[0].toUpperCase()}${noun.slice(1)} ${labels[row]}`);
    const table = Object.assign(add(panel, "table"), { className: "pairs" });
    for (const { name, whole, values } of figures.filter(({ values }) => !Number.isNaN(values[row]))) {
      const line = add(table, "tr");
      add(line, "th", name);
      add(line, "td", number(values[row], whole ? 0 : 2));
    }
    const count = owners.filter((owner) => owner === row).length;
    add(panel, "p", count
      ? `In orange: a sample of ${count} of its ${number(sizes[row])} streamlines. In white: the centroid.`
      : `In white: the centroid. This page holds a sample of members for at most the ${sampled} largest ${noun}s.`);
  }
  drawAll();
}

function filter() {
  const smallest = sizes.at(-1) ?? 1, largest = sizes[0] ?? 1;
  const least = Math.round(smallest * (largest / smallest) ** (byId("filter").value / 100));
  state.shown = sizes.findLastIndex((size) => size >= least) + 1;
  byId("least").textContent = number(least);
  byId("shown").textContent = `Showing ${number(state.shown)} of ${number(sizes.length)} centroids.`;
}

function change(turn, tilt, zoom) {
  const before = state.zoom;
  state.turn += turn;
  state.tilt = Math.min(Math.max(state.tilt + tilt, -Math.PI / 2), Math.PI / 2);
  state.zoom = Math.min(Math.max(before * zoom, 0.2), 30);
  state.x *= state.zoom / before;
  state.y *= state.zoom / before;
  moved();
}

let drag = null;
main.canvas.addEventListener("pointerdown", (event) => {
  drag = { x: event.clientX, y: event.clientY, travel: 0 };
  main.canvas.setPointerCapture(event.pointerId);
});
main.canvas.addEventListener("pointermove", (event) => {
  if (!drag) return;
  const dx = event.clientX - drag.x, dy = event.clientY - drag.y;
  drag = { x: event.clientX, y: event.clientY, travel: drag.travel + Math.hypot(dx, dy) };
  if (drag.travel < 4) return;
  if (event.shiftKey) Object.assign(state, { x: state.x + dx, y: state.y + dy });
  change(event.shiftKey ? 0 : -dx / 150, event.shiftKey ? 0 : dy / 150, 1);
});
main.canvas.addEventListener("pointerup", (event) => {
  if (drag && drag.travel < 4) pick(main.pick(event.offsetX, event.offsetY));
  drag = null;
});
main.canvas.addEventListener("pointercancel", () => (drag = null));
main.canvas.addEventListener("wheel", (event) => {
  event.preventDefault();
  change(0, 0, Math.exp(-event.deltaY / (event.deltaMode ? 30 : 600)));
}, { passive: false });
main.canvas.addEventListener("keydown", (event) => {
  const steps = { ArrowLeft: [0.15, 0, 1], ArrowRight: [-0.15, 0, 1], ArrowUp: [0, -0.15, 1], ArrowDown: [0, 0.15, 1], "+": [0, 0, 1.2], "-": [0, 0, 1 / 1.2] };
  if (event.key === "Escape") pick(-1);
  if (!(event.key in steps)) return;
  event.preventDefault();
  change(...steps[event.key]);
});
for (const [raster] of fixed) raster.canvas.addEventListener("click", (event) => pick(raster.pick(event.offsetX, event.offsetY)));
byId("filter").addEventListener("input", () => (filter(), moved()));
byId("filter").addEventListener("change", drawAll);
byId("colour").addEventListener("change", drawAll);
byId("find").addEventListener("change", ({ target }) => {
  const text = target.value.trim(), named = scene.names ? scene.names.indexOf(text) : -1;
  pick(named >= 0 || !text ? named : labels.indexOf(Number(text)));
  if (text && state.picked < 0) add(byId("picked"), "p", `No ${noun} on this page is called ${text}.`);
});
byId("reset").addEventListener("click", () => (Object.assign(state, START), pick(-1)));
addEventListener("resize", drawAll);
filter();
drawAll();
