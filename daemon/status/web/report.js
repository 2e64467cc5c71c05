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
headline(report.line, report.status);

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
