const solution = panel("Solution"), sensors = panel("Sensors"), problems = panel("Problems");
const aiding = panel("Aiding sources");
const bound = panel("Error bound, m", true);
const track = panel("Track"), sky = panel("Sky"), planes = panel("Planes from above");

async function refresh() {
  try {
    const view = await (await fetch("view.json")).json(), here = view.track.at(-1);
    headline(view.line, view.status);
    document.querySelector("main").className = "";
    drawTrack(track, view.track, here);
    drawSky(sky, view.sky);
    drawPlanes(planes, view.walls, here);
    drawSeries(bound, view.track, {bound: null}, true);
    table(solution, ["", ""], [
      ["Latitude, longitude", view.latitude_deg === null ? null : `${view.latitude_deg}, ${view.longitude_deg}`],
      ["Ellipsoidal height, m", view.height_m], ["Heading, degrees", view.heading_deg?.toFixed(1)],
      ["Protection levels, m", view.protection_horizontal_m === null ? null :
        `${view.protection_horizontal_m} horizontal, ${view.protection_vertical_m} vertical`],
      ["Widest solution separation", view.witness_gap_m === null ? null :
        `${view.witness_gap_m.toFixed(2)} m, ${view.witness_sigmas.toFixed(1)} sigma`],
      ["Integers held or fixed", view.integers], ["Success rate", view.success_rate], ["Resets", view.resets]]);
    table(sensors, ["Sensor", "Rate, Hz", "Age, s"],
          Object.entries(view.sensors).map(([name, s]) => [name, s.rate_hz, s.age_s ?? "never heard"]));
    table(aiding, ["Source", "Use", "Worst test ratio"], Object.entries(view.aiding).map(([name, s]) => {
      const ratios = Object.values(s.measurements).map(rows => rows.test_ratio).filter(ratio => ratio !== null);
      return [name, s.reason ? `${s.use}: ${s.reason.replaceAll("_", " ")}` : s.use, ratios.length ? Math.max(...ratios).toFixed(2) : null];
    }));
    table(problems, [""], Object.entries(view.problems).map(pair => [pair.join(": ")]));
  } catch {
    headline("The daemon does not answer; what is shown is old", "none");
    document.querySelector("main").className = "stale";
  }
  setTimeout(refresh, 1000);
}
refresh();
