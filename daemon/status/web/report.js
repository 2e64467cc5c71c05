const report = JSON.parse(document.getElementById("data").textContent), points = report.track;
const INKS = ["#1c2430", "#c2571a", "#35507a", "#0f8b8d", "#b5179e", "#7a6c00", "#6a4c93", "#888"];
const field = (key, name, ink) => ({name, value: p => p[key], colour: INKS[ink]});
const tested = [...new Set(points.flatMap(p => Object.keys(p.tests)))];
const CHARTS = [
  ["Error bound and protection level, m", true, [
    BOUND, field("protection", "horizontal level", 7), field("error", "error against the reference", 0)]],
  ["What was sent live: the worst bound of each second, m", true, [
    {name: "sent", value: p => p.sent, colour: p => COLOURS[p.sent_status]}]],
  ["Forward and backward separation, m", true, [field("separation", "separation", 2)]],
  ["Innovations: each source's worst test ratio; over 1 is rejected", true, tested.map(
    (kind, k) => ({name: kind.replaceAll("_", " "), value: p => p.tests[kind], colour: INKS[k % INKS.length]}))],
  [report.has_lidar ? "Satellites and planes" : "Satellites", false, [
    field("satellites", "satellites", 1), ...report.has_lidar ? [field("planes", "planes", 2)] : []]],
  ["Dilution of precision", true, [field("HDOP", "HDOP", 1), field("PDOP", "PDOP", 2)]],
  ["Age of the base, s", false, [field("age", "age", 2)]],
  ["Ellipsoidal height, m", false, [field("height", "height", 2)]],
  ["Heading, degrees", false, [field("heading", "heading", 2)]],
].filter(([, , series]) => series.some(s => points.some(p => (s.value(p) ?? null) !== null)));

// Each row ends with the time that a click on it selects, or null.
function timedTable(title, head, rows, wide) {
  const box = panel(title, wide);
  table(box, head, rows.map(row => row.slice(0, -1)));
  [...box.querySelectorAll("tr")].slice(1).forEach((node, k) => {
    const time = rows[k].at(-1);
    if (time === null || !points.length) return;
    Object.assign(node, {className: "pickable", tabIndex: 0, onclick: () => select(time)});
    node.onkeydown = event => event.key === "Enter" && select(time);
  });
}

function drawMap(box, {walls, poles}) {
  const svg = canvas(box, 360, 360);
  const [west, east] = span(points.map(p => p.east)), [south, north] = span(points.map(p => p.north));
  const at = plan(svg, (west + east) / 2, (south + north) / 2, Math.max(east - west, north - south) + 80);
  const line = (d, stroke, width) =>
    shape(svg, "path", {d, stroke, "stroke-width": width, "stroke-linecap": "round", fill: "none"});
  line(walls.map(([e1, n1, e2, n2]) => `M${at(e1, n1)}L${at(e2, n2)}`).join(""), "#35507a", 1);
  line(poles.map(([e, n]) => `M${at(e, n)}h0`).join(""), "#1c2430", 1.6);
  line(`M${points.map(p => at(p.east, p.north)).join("L")}`, "#c2571a", 1.2);
  if (!walls.length && !poles.length) shape(svg, "text", {x: 100, y: 20}, "nothing is mapped along this track");
}

function describe(p) {
  const solved = p.solved_status ? `; the epoch itself was ${p.solved_status} within ${p.bound} m` : ` within ${p.bound} m`;
  const levels = p.protection === null ? "" : `; protection ${p.protection} m, ${p.protection_up} m vertical`;
  return `${clock(p.time)} GPS time: ${p.solved_status ? "sent as " : ""}${p.status}${solved}${p.reason ? `, ${p.reason}` : ""}. `
    + `At ${p.latitude}, ${p.longitude}, ${p.height} m; mode ${p.mode}${levels}`;
}

function show() {
  const here = points[slider.value];
  label.textContent = describe(here);
  drawTrack(track, points, here, select);
  drawSky(sky, here.sky);
  if (planes) drawPlanes(planes, here.walls, here);
  CHARTS.forEach(([, logarithmic, series], k) => drawSeries(charts[k], points, series, {logarithmic, here, select}));
}

function select(time) {
  slider.value = points.indexOf(nearest(points, p => Math.abs(p.time - time)));
  show();
}

headline(report.line, report.status);
const moment = panel("Moment shown", true), slider = element(moment, "input"), label = element(moment, "div");
moment.parentNode.id = "moment";
const track = panel("Track"), sky = panel("Sky"), planes = report.has_lidar && panel("Planes from above");
timedTable("The worst stretches", ["Start", "Length, s", "Largest bound, m", "Cause"],
           report.stretches.map(s => [clock(s.start_s), s.length_s, s.bound_m, s.cause, s.worst_s]), report.has_lidar);
const charts = CHARTS.map(([title]) => panel(title, true));
table(panel("Base and datum"), ["", ""], report.job);
table(panel("Status"), ["Status", "Epochs", "%"], report.statuses);
if (report.sent.length) table(panel("Sent live"), ["Status", "Poses", "%"], report.sent);
timedTable("Why it was not fixed", ["Reason", "Epochs", "First at"],
           report.reasons.map(([reason, count, time]) => [reason, count, clock(time), time]));
if (report.errors.length) table(panel("Against the reference"), ["Figure", "Value"], report.errors);
if (report.faults.length)
  timedTable("Faults and notices", ["Fault", "First at"], report.faults.map(([text, time]) => [text, time && clock(time), time]));
if (report.street) {
  const box = panel("The street: its scans on the smoothed track, coloured by height", true);
  element(box, "p", "N \u2191").className = "north";
  Object.assign(element(box, "img"), {src: report.street, alt: "The LiDAR's points from above, with the track in white"});
}
if (report.map) drawMap(panel("The stored map: walls, poles and edges, with the track"), report.map);
if (points.length) {
  Object.assign(slider, {type: "range", max: points.length - 1, ariaLabel: "Time", oninput: show});
  select(report.stretches[0]?.worst_s ?? nearest(points, p => -p.bound).time);
  addEventListener("resize", show);
}
