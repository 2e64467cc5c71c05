"""The LiDAR's own work: beside kiss-icp on real scans, and with a unit of 128 beams."""

import math
import tempfile
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.integrity import STREETS, street
from benchmarks.reference import Case, drive_case, refdrive
from planefix.analysis.score import Reference
from planefix.daemon.files.recording import Recording
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation
from planefix.fusion.estimator import Estimator
from planefix.fusion.filter.states import LIDAR_ANGLES
from planefix.fusion.measurements import Epoch, FilterTick, Measurement, Scan
from planefix.simulator.drive import Drive
from planefix.simulator.laser import Laser
from planefix.simulator.scenario import Scenario


class Step(NamedTuple):
    """After one scan."""

    time_ns: int
    spent_s: float
    ecef_from_lidar: Array  # (4, 4)
    antenna_ecef: Array


def _ours(case: Case, items: Iterable[Measurement], every_scan: bool = True) -> list[Step]:
    """For each scan once the LiDAR is in use; the time is all that it took, from its points on."""
    settings = replace(case.config.settings(), every_scan=every_scan)
    estimator, steps = Estimator(settings), []
    for item in items:
        start = time.perf_counter()
        estimator.feed(item)
        spent_s, navigator = time.perf_counter() - start, estimator.navigator
        lidar = estimator.source(Lidar)
        if isinstance(item, Scan) and navigator and estimator.own_states(lidar) and lidar.features:
            view, pose = lidar.features.viewpoint, np.eye(4)
            mounted = rotation(view.state[LIDAR_ANGLES]) @ settings.vehicle_from_lidar
            pose[:3, :3], pose[:3, 3] = view.ecef_from_body @ mounted, view.sensor_ecef
            antenna = navigator.antenna(item.time_ns).position_ecef
            steps.append(Step(item.time_ns, spent_s, pose, antenna))
    return steps


def _kiss_icp(scans: list[Scan], start: Step) -> list[Step]:
    """It is handed our pose at `start`, so that both drift from the same place."""
    from kiss_icp.config import load_config
    from kiss_icp.kiss_icp import KissICP

    config = load_config(None)
    config.registration.max_num_threads = 1
    odometry, steps, ecef_from_own = KissICP(config), [], np.eye(4)
    antenna_lidar = np.linalg.solve(start.ecef_from_lidar, np.r_[start.antenna_ecef, 1])
    for scan in scans:
        cloud = scan.cloud()
        points, stamps = cloud.points_lidar.T.astype(float), cloud.offset_s.astype(float)
        began = time.perf_counter()
        odometry.register_frame(points, stamps / stamps.max())
        spent_s = time.perf_counter() - began
        if scan.time_ns == start.time_ns:
            ecef_from_own = start.ecef_from_lidar @ np.linalg.inv(odometry.last_pose)
        if scan.time_ns >= start.time_ns:
            pose = ecef_from_own @ odometry.last_pose
            steps.append(Step(scan.time_ns, spent_s, pose, (pose @ antenna_lidar)[:3]))
    return steps


def _cells(name: str, steps: list[Step], truth: Reference) -> list[str]:
    known = ((step.antenna_ecef, truth.at(step.time_ns)) for step in steps)
    errors = np.array([math.dist(place, true) for place, true in known if true is not None])
    spent_ms = 1e3 * np.mean([step.spent_s for step in steps])
    return [name, f"{errors.max():.2f} m", f"{errors[-1]:.2f} m", f"{spent_ms:.2f} ms"]


def real_street() -> list[list[str]]:
    """From the last scan under satellites to the end."""
    case = drive_case(refdrive(street(*STREETS[0], 1)))
    items = list(Recording(case.inputs, case.config).measurements())
    dark_ns = max(item.time_ns for item in items if isinstance(item, Epoch) and len(item.signals))
    _ours(case, items)
    ours = [step for step in _ours(case, items) if step.time_ns >= dark_ns]
    theirs = _kiss_icp([item for item in items if isinstance(item, Scan)], ours[0])
    truth = Reference.read(Path(case.reference))
    return [_cells("planefix, with a consumer IMU", ours, truth), _cells("kiss-icp", theirs, truth)]


def _with_scans(items: Iterable[Measurement], scans: Iterator[Scan]) -> Iterator[Measurement]:
    scan = next(scans, None)
    for item in items:
        while scan and isinstance(item, Epoch | FilterTick) and scan.time_ns < item.time_ns:
            yield scan
            scan = next(scans, None)
        yield item


def dense_share(every_scan: bool = False) -> float:
    """Of one core, for 128 beams of 1,800 points ten times a second."""
    route = [{"length_m": 50}, {"length_m": 120, "street": "canyon"}]
    drive = Drive(Scenario.model_validate({"route": route, "wait_s": 1}))
    laser = Laser(drive.scenario, drive.motion, drive.clutter, np.linspace(-22.5, 22.5, 128))
    with tempfile.TemporaryDirectory() as folder:
        drive.write(Path(folder), with_lidar=False)
        case = drive_case(Path(folder))
        items = Recording(case.inputs, case.config).measurements()
        steps = _ours(case, _with_scans(items, laser.clouds()), every_scan)[10:]
    return 10 * float(np.mean([step.spent_s for step in steps]))
