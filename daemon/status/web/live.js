const solution = panel("Solution"), sensors = panel("Sensors"), problems = panel("Problems");
const aiding = panel("Aiding sources");
const bound = panel("Error bound, m", true);
const track = panel("Track"), sky = panel("Sky"), planes = panel("Planes from above");

const STATE_COLOURS = {ok: "#157a3e", warning: "#9a6a00", late: "#9a6a00", silent: "#c0301f", "not heard": "#c0301f"};
const REFRESH_MS = 1000, PATIENCE_MS = 1500;  // together, under 3 s
const banner = document.getElementById("headline");
banner.replaceChildren();
banner.className = "live";
const verdict = element(banner, "strong", "Loading"), why = element(banner, "span");

function announce(status, words, reason) {
  verdict.textContent = words;
  why.textContent = reason;
  banner.style.borderColor = COLOURS[status];
}

function within(metres) {
  return metres === null ? "" : ` within ${metres < 10 ? metres.toFixed(2) : Math.round(metres)} m`;
}

async function refresh() {
  try {
    const reply = await fetch("view.json", {signal: AbortSignal.timeout(PATIENCE_MS)});
    const view = await reply.json(), here = view.track.at(-1);
    const words = view.line.startsWith("recording") ? "recording" : view.status === "none" ? "no position" : view.status;
    announce(view.status, words + within(view.error_bound_m), view.reason || (Object.values(view.problems)[0] ?? ""));
    document.querySelector("main").className = "";
    drawTrack(track, view.track, here);
    drawSky(sky, view.sky);
    drawPlanes(planes, view.walls, here);
    drawSeries(bound, view.track, [BOUND], {logarithmic: true});
    table(solution, ["", ""], [
      ["Latitude, longitude", view.latitude_deg === null ? null : `${view.latitude_deg}, ${view.longitude_deg}`],
      ["Ellipsoidal height, m", view.height_m], ["Heading, degrees", view.heading_deg?.toFixed(1)],
      ["Protection levels, m", view.protection_horizontal_m === null ? null :
        `${view.protection_horizontal_m} horizontal, ${view.protection_vertical_m} vertical`],
      ["Widest solution separation", view.witness_gap_m === null ? null :
        `${view.witness_gap_m.toFixed(2)} m, ${view.witness_sigmas.toFixed(1)} sigma`],
      ["Mode, satellites", `${view.mode}, ${view.satellites}`], ["Integers held or fixed", view.integers], ["Success rate", view.success_rate], ["Resets", view.resets]]);
    table(sensors, ["Sensor", "State", "Rate, Hz", "Age, s"], Object.entries(view.sensors).map(
      ([name, s]) => [name, {text: s.state, colour: STATE_COLOURS[s.state]}, s.rate_hz, s.age_s]));
    table(aiding, ["Source", "Use", "Worst test ratio"], Object.entries(view.aiding).map(([name, s]) => {
      const ratios = Object.values(s.measurements).map(rows => rows.test_ratio).filter(ratio => ratio !== null);
      if (s.age_s > 3) return [name, `no update for ${Math.round(s.age_s)} s`, null];
      return [name, s.reason ? `${s.use}: ${s.reason.replaceAll("_", " ")}` : s.use, ratios.length ? Math.max(...ratios).toFixed(2) : null];
    }));
    table(problems, [""], Object.entries(view.problems).map(pair => [pair.join(": ")]));
  } catch {
    announce("none", "not live", "The daemon does not answer; what is shown is old");
    document.querySelector("main").className = "stale";
  }
  setTimeout(refresh, REFRESH_MS);
}
refresh();
