"""How rough a city is for a receiver: the same statistics on real and on simulated signals."""

from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from benchmarks.reference import REAL
from planefix.analysis.score import Reference
from planefix.daemon.files.recording import Recording
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import Broadcast, Epoch
from planefix.fusion.sensors.gnss.orbits import Orbits
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.sensors.gnss.residuals import Model, residuals, without_base
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario


def _statistics(items: Iterable[object], truth: Callable[[int], Array | None]) -> dict[str, float]:
    orbits, receiver, arcs = Orbits(), Receiver("GECJ"), dict[int, int]()
    errors, strengths, phases, slips = [], [], 0, 0
    for item in items:
        if isinstance(item, Broadcast):
            orbits.add(item)
        if not isinstance(item, Epoch) or (place := truth(item.time_ns)) is None:
            continue
        table = orbits.at(item.time_ns)
        tracked = receiver.track(item.time_ns, item.signals, table)
        rows = without_base(
            residuals(tracked, item.time_ns, Model(table, mask_rad=np.radians(10)), place)
        )[0]
        for group in np.unique(rows["code_group"]):  # its strongest signal stands for the clock
            own = rows[rows["code_group"] == group]
            errors += list(np.abs(own["code_m"] - own["code_m"][np.argmax(own["cn0_dbhz"])]))
        strengths += list(rows["cn0_dbhz"])
        for key, arc in rows[np.isfinite(rows["phase_m"])][["key", "arc"]].tolist():
            phases, slips, arcs[key] = phases + 1, slips + (arcs.get(key, arc) != arc), arc
    return {
        "Pseudoranges over 10 m out, %": 100 * float(np.mean(np.array(errors) > 10)),
        "Pseudorange error at 95 %, m": float(np.percentile(errors, 95)),
        "Signals under 30 dB-Hz, %": 100 * float(np.mean(np.array(strengths) < 30)),
        "Phases that slip, % a second": 100 * slips / phases,
    }


def real() -> dict[str, float]:
    case = REAL["urban-no-base"]
    items = Recording(case.inputs, case.config).measurements()
    return _statistics(items, Reference.read(Path(case.reference)).at)


def simulated() -> dict[str, float]:
    route = [{"length_m": 600, "street": street} for street in ("canyon", "alley")]
    drive = Drive(
        Scenario.model_validate({"route": route, "rover_rate_hz": 1, "errors": {"roughness": 1}})
    )
    epochs = [
        Epoch(drive.start_ns + k * SECOND, signals) for k, signals in enumerate(drive.epochs, 1)
    ]
    return _statistics([*drive.ephemerides, *epochs], drive.reference().at)
