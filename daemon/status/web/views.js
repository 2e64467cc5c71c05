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

function drawTrack(box, track, here) {
  const svg = canvas(box, 360, 360);
  if (!here) return;
  const [west, east] = span(track.map(p => p.east)), [south, north] = span(track.map(p => p.north));
  const at = plan(svg, (west + east) / 2, (south + north) / 2, 1.1 * Math.max(east - west, north - south, 2));
  for (const point of track) {
    const [cx, cy] = at(point.east, point.north);
    shape(svg, "circle", {cx, cy, r: 2.5, fill: COLOURS[point.status]});
  }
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

// `series` maps a field of the track to its colour; null colours it by status.
function drawSeries(box, track, series, logarithmic, here) {
  // Drawn at its true width, so that its text is the same size on a phone.
  const width = Math.max(box.clientWidth, 240), right = width - 22, ticks = width < 500 ? 3 : 5;
  const svg = canvas(box, width, 150), names = Object.keys(series);
  const values = names.flatMap(name => track.map(p => p[name])).filter(v => v !== null && v !== undefined);
  if (!values.length) return;
  const lift = logarithmic ? v => Math.log10(Math.max(v, 0.001)) : v => v;
  let [low, high] = span(values.map(lift));
  [low, high] = logarithmic ? [Math.floor(low), Math.floor(high) + 1] : [0, 10 * Math.floor(high / 10 + 1)];
  const start = track[0].time, seconds = Math.max(track.at(-1).time - start, 1);
  const x = time => 44 + (right - 44) * (time - start) / seconds, y = v => 128 - 110 * (v - low) / (high - low);
  for (let v = low; v <= high; v += logarithmic ? 1 : high / 2) {
    shape(svg, "path", {d: `M44 ${y(v)}H${right}`, stroke: "#e6eaf0"});
    shape(svg, "text", {x: 38, y: y(v) + 4, "text-anchor": "end"}, logarithmic ? +(10 ** v).toPrecision(1) : v);
  }
  for (let k = 0; k <= ticks; k++)
    shape(svg, "text", {x: x(start + k * seconds / ticks), y: 146, "text-anchor": "middle"}, `${Math.round(k * seconds / ticks)} s`);
  names.forEach((name, i) => {
    const strokes = {};
    for (const p of track)
      if (p[name] !== null && p[name] !== undefined) {
        const colour = series[name] ?? COLOURS[p.status];
        strokes[colour] = (strokes[colour] ?? "") + `M${x(p.time).toFixed(1)} ${y(lift(p[name])).toFixed(1)}h0`;
      }
    for (const [stroke, d] of Object.entries(strokes))
      shape(svg, "path", {d, stroke, "stroke-width": width < 500 ? 3 : 4, "stroke-linecap": "round"});
    shape(svg, "text", {x: 44 + 135 * i, y: 11, style: `fill:${series[name] ?? "#4a5668"}`},
          `\u25cf ${name}${series[name] ? "" : ", by status"}`);
  });
  if (here) shape(svg, "path", {d: `M${x(here.time)} 16V130`, stroke: "#1c2430"});
}
