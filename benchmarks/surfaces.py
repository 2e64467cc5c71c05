"""How far a landmark seems to move between two scans, once the vehicle's own motion is fitted.

It needs no true track, so it measures real scans and simulated ones alike.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from benchmarks.reference import Case
from planefix.daemon.files.recording import Recording
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.common.arrays import Array, joined
from planefix.fusion.estimator import Estimator
from planefix.fusion.filter.states import ATTITUDE, POSITION
from planefix.fusion.sensors.lidar import landmarks
from planefix.fusion.sensors.lidar.verticals import FIRST_EDGE, LAST_EDGE, POLE

RESIDUAL = np.dtype(
    [(name, "f8") for name in ("metres", "kind", "moved_m", "range_m", "angle_deg")]
)
_WALL, _ROAD = range(2)
_KINDS = {
    "Walls": [_WALL],
    "Road": [_ROAD],
    "Poles": [POLE],
    "Edges": [FIRST_EDGE, LAST_EDGE],
}
_MOVES_M, _EVERY_M = (1.0, 5.0, 15.0), 2.0
_REACH_M, _TYPICAL_M, _LEAST_CHECKED = 0.25, 0.02, 0.5
_PRIOR = np.diag(np.repeat([0.1, 0.003], 3) ** -2.0)  # of the step that the filter gave
_MAD_TO_SIGMA, _LEAST_SAMPLES = 1.4826, 30


def _features(case: Case) -> list[tuple[Array, landmarks.Viewpoint]]:
    estimator, found, last = Estimator(replace(case.config.settings(), every_scan=True)), [], None
    for item in Recording(case.inputs, case.config).measurements():
        estimator.feed(item)
        if (features := estimator.source(Lidar).features) and features is not last:
            planes, last = (
                joined(features.level_planes, features.level_verticals),
                features,
            )
            level_from_ecef, sensor_ecef = features.level_from_ecef, features.viewpoint.sensor_ecef
            planes["centroid"] = planes["centroid"] @ level_from_ecef + sensor_ecef
            planes["axes"] = planes["axes"] @ level_from_ecef
            found.append((planes, features.viewpoint))
    return found


def _compare(before: Array, planes: Array, viewpoint: landmarks.Viewpoint, moved_m: float) -> Array:
    known = landmarks.as_landmarks(before, 0)
    match = landmarks.associate(planes, known, _REACH_M)
    planes = planes.compress(match >= 0)
    rows = landmarks.landmark_model(planes, match[match >= 0], known, viewpoint, 0)
    design, offsets = rows.core[::3, np.r_[POSITION, ATTITUDE]], rows.innovation[::3]
    residual = np.zeros(len(planes))
    for _ in range(4):
        weighted = design.T / (_TYPICAL_M**2 + residual**2)
        hat = design @ np.linalg.solve(weighted @ design + _PRIOR, weighted)
        residual = offsets - hat @ offsets
    checked, sight = 1 - hat.diagonal(), planes["centroid"] - viewpoint.sensor_ecef
    out = np.empty(len(planes), RESIDUAL)
    out["metres"], out["moved_m"] = residual / np.sqrt(checked), moved_m
    out["kind"] = np.minimum(planes["kind"], 1)
    out["range_m"] = np.linalg.norm(sight, axis=1)
    cosine = np.abs(np.sum(sight * planes["axes"][:, 2], axis=1)) / out["range_m"]
    out["angle_deg"] = np.degrees(np.arccos(np.minimum(cosine, 1)))
    return out.compress(checked > _LEAST_CHECKED)


def residuals(case: Case) -> Array:
    scans = _features(case)
    places = np.array([viewpoint.sensor_ecef for _, viewpoint in scans])
    driven_m = np.r_[0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
    firsts = np.unique(np.searchsorted(driven_m, np.arange(0, driven_m[-1], _EVERY_M)))
    return np.concatenate(
        [
            _compare(scans[first][0], scans[later][0], scans[later][1], moved_m)
            for first in firsts
            for moved_m in _MOVES_M
            if (later := np.searchsorted(driven_m, driven_m[first] + moved_m)) < len(scans)
        ]
    )


def _groups() -> Iterator[tuple[str, float, Callable[[Array], Array]]]:
    def wall(name: str, low: float, high: float) -> Callable[[Array], Array]:
        return lambda m: (m["kind"] == _WALL) & (low <= m[name]) & (m[name] < high)

    yield "Walls within 15 m", 1, wall("range_m", 0, 15)
    yield "Walls beyond", 1, wall("range_m", 15, np.inf)
    yield "Walls met within 45° of square", 1, wall("angle_deg", 0, 45)
    yield "Walls met more steeply", 1, wall("angle_deg", 45, 91)
    for name, kinds in _KINDS.items():
        for moved_m in _MOVES_M:
            yield name, moved_m, lambda m, kinds=kinds: np.isin(m["kind"], kinds)  # type: ignore[misc]


def rows(sources: list[Array]) -> Iterator[list[str]]:
    """A robust sigma in millimetres, with the 90th percentile, for each source's residuals."""
    for name, moved_m, chosen in _groups():
        sizes = [1e3 * np.abs(m["metres"][chosen(m) & (m["moved_m"] == moved_m)]) for m in sources]
        yield [name, f"{moved_m:g}"] + [
            f"{_MAD_TO_SIGMA * np.median(size):.0f} ({np.percentile(size, 90):.0f})"
            if len(size) >= _LEAST_SAMPLES
            else ""
            for size in sizes
        ]
