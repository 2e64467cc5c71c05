const report = JSON.parse(document.getElementById("data").textContent), points = report.track;
const track = panel("Track"), sky = panel("Sky"), planes = panel("Planes from above");
const moment = panel("Moment shown", true), slider = element(moment, "input"), label = element(moment, "div");
const bound = panel(report.errors.length ? "Error bound, and error against the reference, m" : "Error bound, m", true);
const counts = panel("Satellites and planes", true);
table(panel("Status"), ["Status", "Epochs", "%"], report.statuses);
table(panel("Why it was not fixed"), ["Reason", "Epochs", "First at, s"], report.reasons);
if (report.errors.length) table(panel("Against the reference"), ["Figure", "Value"], report.errors);
if (report.faults.length) table(panel("Sensor faults"), ["Fault", "First at, s"], report.faults);
if (report.street) {
  const picture = element(panel("The street: its scans on the smoothed track, coloured by height", true), "img");
  Object.assign(picture, {src: report.street, alt: "The LiDAR's points from above, with the track in white"});
}
if (report.map) drawMap(panel("The stored map: walls, poles and edges, with the track"), report.map);
headline(report.line, report.status);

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

function show() {
  const here = points[slider.value];
  label.textContent = `${Math.round(here.time - points[0].time)} s: ${here.status}, mode ${here.mode}`
    + (here.reason ? `, ${here.reason}` : "");
  drawTrack(track, points, here);
  drawSky(sky, here.sky);
  drawPlanes(planes, here.walls, here);
  drawSeries(bound, points, report.errors.length ? {bound: null, error: "#1c2430"} : {bound: null}, true, here);
  drawSeries(counts, points, {satellites: "#c2571a", planes: "#35507a"}, false, here);
}
if (points.length) {
  Object.assign(slider, {type: "range", max: points.length - 1, ariaLabel: "Time", oninput: show});
  slider.value = Math.floor(points.length * 0.75);
  show();
  addEventListener("resize", show);
}
