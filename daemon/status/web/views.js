"use strict";
// All text goes in through textContent, so that outside text stays text.
const COLOURS = {fixed: "#1b9e50", converged: "#1f78d1", float: "#e6a000", single: "#d6402f",
                 coasting: "#8b5fbf", none: "#888"};

function element(parent, tag, text) {
  const node = parent.appendChild(document.createElement(tag));
  if (text !== undefined) node.textContent = text;
  return node;
}

function shape(parent, tag, attributes, text) {
  const node = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  if (text !== undefined) node.textContent = text;
  return node;
}

function panel(title, wide) {
  const section = element(document.querySelector("main"), "section");
  if (wide) section.className = "wide";
  element(section, "h2", title);
  return element(section, "div");
}

function canvas(box, width, height) {
  box.replaceChildren();
  return shape(box, "svg", {viewBox: `0 0 ${width} ${height}`, role: "img"});
}

function headline(text, status) {
  const node = document.getElementById("headline");
  node.textContent = text;
  node.style.borderColor = COLOURS[status];
}

// GPS seconds as the time of day.
function clock(time) {
  return new Date(Math.floor(time) * 1000).toISOString().slice(11, 19);
}

// Calls `pick` with the place of each click, in the drawing's own units.
function onClick(svg, pick) {
  svg.classList.add("pickable");
  svg.onclick = event => pick(new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse()));
}

function nearest(points, distance) {
  return points.reduce((best, p) => distance(p) < distance(best) ? p : best);
}

function span(values) {
  return values.reduce(([low, high], v) => [Math.min(low, v), Math.max(high, v)], [Infinity, -Infinity]);
}

// Only the cells that have changed are written, and none that the reader is selecting.
// A cell is a value, or {text, colour}.
function table(box, head, rows) {
  if (!rows.length) {
    if (box.textContent !== "None") box.textContent = "None";
    return;
  }
  if (!box.querySelector("table")) box.replaceChildren(document.createElement("table"));
  const grid = box.firstChild, selection = getSelection();
  while (grid.rows.length > rows.length + 1) grid.deleteRow(-1);
  for (const [index, cells] of [head, ...rows].entries()) {
    const row = grid.rows[index] ?? element(grid, "tr");
    cells.forEach((cell, k) => {
      const node = row.cells[k] ?? element(row, index ? "td" : "th"), text = String(cell?.text ?? cell ?? "-");
      const selected = !selection.isCollapsed && selection.containsNode(node, true);
      if (node.textContent !== text && !selected) node.textContent = text;
      if (cell?.colour) Object.assign(node.style, {color: cell.colour, fontWeight: 600});
    });
  }
}

// A plan with north up, `metres` across; gives the function that places a point.
function plan(svg, east, north, metres) {
  const scale = 320 / metres, bar = 10 ** Math.floor(Math.log10(metres / 2));
  shape(svg, "path", {d: `M10 350h${bar * scale}`, stroke: "#1c2430", "stroke-width": 2});
  shape(svg, "text", {x: 10, y: 344}, `${bar} m`);
  shape(svg, "text", {x: 334, y: 350}, "N \u2191");
  return (e, n) => [180 + (e - east) * scale, 180 - (n - north) * scale];
}

function drawTrack(box, track, here, select) {
  const svg = canvas(box, 360, 360);
  if (!here) return;
  const [west, east] = span(track.map(p => p.east)), [south, north] = span(track.map(p => p.north));
  const at = plan(svg, (west + east) / 2, (south + north) / 2, 1.1 * Math.max(east - west, north - south, 2));
  for (const point of track) {
    const [cx, cy] = at(point.east, point.north);
    shape(svg, "circle", {cx, cy, r: 2.5, fill: COLOURS[point.status]});
  }
  const apart = (p, {x, y}) => Math.hypot(at(p.east, p.north)[0] - x, at(p.east, p.north)[1] - y);
  if (select) onClick(svg, place => select(nearest(track, p => apart(p, place)).time));
  const [cx, cy] = at(here.east, here.north);
  shape(svg, "circle", {cx, cy, r: 7, fill: "none", stroke: "#1c2430", "stroke-width": 2});
  Object.keys(COLOURS).slice(0, 5).forEach((status, i) => {
    shape(svg, "circle", {cx: [6, 60, 150, 204, 268][i], cy: 8, r: 4, fill: COLOURS[status]});
    shape(svg, "text", {x: [13, 67, 157, 211, 275][i], y: 12}, status);
  });
}

function drawSky(box, sky) {
  const svg = canvas(box, 360, 360);
  for (const r of [53, 107, 160]) shape(svg, "circle", {cx: 180, cy: 180, r, fill: "none", stroke: "#d5dbe5"});
  shape(svg, "text", {x: 176, y: 14}, "N");
  shape(svg, "text", {x: 0, y: 356}, "green: used; grey: rejected");
  const dots = Object.entries(sky).map(([name, [azimuth, elevation, used]]) => {
    const r = 160 * (90 - elevation) / 90, angle = azimuth * Math.PI / 180;
    return {name, used, cx: 180 + r * Math.sin(angle), cy: 180 - r * Math.cos(angle)};
  });
  if (!dots.length) shape(svg, "text", {x: 180, y: 184, "text-anchor": "middle"}, "no satellites");
  const taken = [[180, 9, 6, 7], [85, 352, 85, 7], ...dots.map(({cx, cy}) => [cx, cy, 5, 5])];
  for (const {name, used, cx, cy} of dots) {
    shape(svg, "circle", {cx, cy, r: 5, fill: used ? COLOURS.fixed : "#aab"});
    const place = freePlace(cx, cy, taken);
    if (!place) continue;
    taken.push(place);
    shape(svg, "text", {x: place[0], y: place[1] + 4, "text-anchor": "middle"}, name);
  }
}

// For a label beside a dot: a box, as its centre and half its size, that touches none of `taken`.
function freePlace(cx, cy, taken) {
  const beside = [[20, 0], [-20, 0], [0, -13], [0, 13], [17, -13], [-17, -13], [17, 13], [-17, 13], [0, -26], [0, 26]];
  return beside.map(([dx, dy]) => [cx + dx, cy + dy, 14, 7.5]).find(([x, y, w, h]) =>
    x > w && x < 360 - w && taken.every(([a, b, c, d]) => Math.abs(x - a) >= w + c || Math.abs(y - b) >= h + d));
}

function drawPlanes(box, walls, here) {
  const svg = canvas(box, 360, 360);
  if (!here) return;
  const at = plan(svg, here.east, here.north, 160);
  for (const [e1, n1, e2, n2] of walls)
    shape(svg, "path", {d: `M${at(e1, n1)}L${at(e2, n2)}`, stroke: "#35507a", "stroke-width": 3});
  shape(svg, "circle", {cx: 180, cy: 180, r: 5, fill: COLOURS[here.status]});
  if (!walls.length) shape(svg, "text", {x: 130, y: 160}, "no walls in use");
}

// The lines of a chart's grid, as values after `lift`.
function levels(values, logarithmic) {
  const [low, high] = span(values), rough = Math.max(high - low, 0.01) / 3, decade = 10 ** Math.floor(Math.log10(rough));
  const step = logarithmic ? 1 : decade * [1, 2, 5, 10].find(k => k * decade >= rough), first = Math.floor(low / step);
  return Array.from({length: Math.floor(high / step) + 2 - first}, (_, k) => (first + k) * step);
}

// A series has a `name`, a `value` of a point, and a `colour` that is fixed or a function of the point.
function drawSeries(box, track, series, {logarithmic, here, select} = {}) {
  // Drawn at its true width, so that its text is the same size on a phone.
  const width = Math.max(box.clientWidth, 240), left = 50, right = width - 28, ticks = width < 500 ? 2 : 5;
  const lift = logarithmic ? v => Math.log10(Math.max(v, 0.001)) : v => v;
  const shown = series.map(s => ({...s, points: track.filter(p => (s.value(p) ?? null) !== null)})).filter(s => s.points.length);
  const svg = canvas(box, width, 138);
  if (!shown.length) return;
  const grid = levels(shown.flatMap(s => s.points.map(p => lift(s.value(p)))), logarithmic);
  const start = track[0].time, seconds = Math.max(track.at(-1).time - start, 1);
  const x = time => left + (right - left) * (time - start) / seconds;
  const y = v => 116 - 108 * (v - grid[0]) / (grid.at(-1) - grid[0]);
  for (const v of grid) {
    shape(svg, "path", {d: `M${left} ${y(v)}H${right}`, stroke: "#e6eaf0"});
    shape(svg, "text", {x: left - 6, y: y(v) + 4, "text-anchor": "end"}, +(logarithmic ? 10 ** v : v).toPrecision(7));
  }
  for (let k = 0; k <= ticks; k++) {
    const time = start + k * seconds / ticks;
    shape(svg, "text", {x: x(time), y: 134, "text-anchor": "middle"}, clock(time));
  }
  const legend = element(box, "div"), dot = Math.min(Math.max(width / track.length, 2.5), 5);
  legend.className = "legend";
  for (const {name, value, colour, points} of shown) {
    const strokes = {}, byStatus = typeof colour === "function";
    for (const p of points) {
      const own = byStatus ? colour(p) : colour;
      strokes[own] = (strokes[own] ?? "") + `M${x(p.time).toFixed(1)} ${y(lift(value(p))).toFixed(1)}h0`;
    }
    for (const [stroke, d] of Object.entries(strokes))
      shape(svg, "path", {d, stroke, "stroke-width": dot + byStatus, "stroke-linecap": "round"});
    element(legend, "span", `\u25cf ${name}${byStatus ? ", by status" : ""}`).style.color = byStatus ? "" : colour;
  }
  if (here) shape(svg, "path", {d: `M${x(here.time)} 4V118`, stroke: "#1c2430"});
  if (select) onClick(svg, place => select(start + seconds * (place.x - left) / (right - left)));
}

const BOUND = {name: "bound", value: p => p.bound, colour: p => COLOURS[p.status]};
