"""Finds one scan among known patches, from a rough position and heading.

The walls' directions give the heading. Each pair of a seen and a known patch then votes for the
translations that would join them, as in a Hough transform. The best few are refined by least
squares, and scored by their log likelihood ratio against clutter. All is in one level frame, with
its origin at the sensor.
"""

import math
from typing import NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation
from planefix.fusion.sensors.lidar.patches import (
    Kind,
    alike,
    associate,
    directions,
    transformed,
)

MOST_REACH_M = 120.0  # a wider search would be slow, and would need more tiles
_CELL_M = 0.4  # of the votes; a heading that is 0.3 degrees out moves a far patch by half of it
_DISTINCT_M = 0.8  # two translations that are closer are one
_PEAKS = 6  # that are refined
_REFINING_M = 0.7, 0.4, 0.25  # the reach of the association, in each iteration
_MATCH_SIGMA_M = 0.08  # of a true match after the refinement
_PARALLEL_RAD = math.radians(0.7)  # between the normals of one wall in two scans
# By kind: ln(detection rate x density of a true match / density of clutter), at no offset. Walls
# and edges lie along the same street fronts, so they match by chance more often than poles do.
_MATCH_LLR = np.array([2.5, 0.0, 5.0, 3.0])
_UNMATCHED_LLR = -0.5  # of a patch that is not known: ln(1 - detection rate)
_SAME_FLOOR_M = 0.5  # between the heights that the road's patches give
_SAME_FLOOR_SHARE = 0.8  # of them; with fewer, there are two floors to choose from
_SAME_VIEW = 0.3  # of a pair's sigma, when the same beams meet the same surface
_BESIDE_M = _CELL_M * np.array([[1, 0, 0], [-1, 0, 0], [0, 1, 0], [0, -1, 0]])
_UP = np.array([0.0, 0.0, 1.0])


class Match(NamedTuple):
    """Turned by `yaw_rad` about the sensor, then moved by `shift_m` (3,), the scan fits."""

    shift_m: Array
    yaw_rad: float
    llr: float
    share: float  # of the upright patches, that have a match
    poles: int = 0  # that have a match
    lead: float = 0.0  # the log likelihood ratio over the runner-up, and over no match at all

    def applied(self, patches: Array) -> Array:
        return transformed(patches, rotation(_UP * self.yaw_rad), self.shift_m)


def search(seen: Array, known: Array, reach_m: float, reach_rad: float) -> Match | None:
    """The best horizontal fit. Its `shift_m` has no height: see `height_m`."""
    seen, known = (_flattened(part[part["kind"] != Kind.ROAD]) for part in (seen, known))
    if not (len(seen) and len(known)):
        return None
    yaw_rad = _heading(seen, known, reach_rad)
    votes = _votes(transformed(seen, rotation(_UP * yaw_rad)), known, reach_m + 2 * _DISTINCT_M)
    found = [_refined(seen, known, Match(shift, yaw_rad, 0.0, 0.0)) for shift in _peaks(votes)]
    best = max(found, key=lambda match: match.llr)
    # A peak can be a cell from the best fit, and its refinement then settles on recessed windows.
    beside = [_refined(seen, known, best._replace(shift_m=best.shift_m + s)) for s in _BESIDE_M]
    best = max([best, *beside], key=lambda match: match.llr)
    rivals = [m for m in found if math.dist(m.shift_m, best.shift_m) > _DISTINCT_M / 2]
    return best._replace(lead=min([best.llr, *(_lead(best, rival) for rival in rivals)]))


def _lead(best: Match, rival: Match) -> float:
    """The log likelihood ratio of the best fit over a rival.

    Poles that the rival fits too are part of a repeated pattern. As far as they are, a pole that
    only the best fits may be one of that pattern which the map lacks, and is no evidence.
    """
    repeated = min(rival.poles / max(best.poles, 1), 1.0)
    each = _MATCH_LLR[Kind.POLE] - _UNMATCHED_LLR
    return float(best.llr - rival.llr - repeated * each * max(best.poles - rival.poles, 0))


def height_m(seen: Array, known: Array, reach_m: float) -> float | None:
    """How far the seen road must rise to meet the known one. None if that is not clear."""
    seen, known = (part[part["kind"] == Kind.ROAD] for part in (seen, known))
    apart = known["centre"] - seen["centre"][:, None]
    rises_m = apart[np.hypot(apart[..., 0], apart[..., 1]) < known["half_length_m"], 2]
    if not len(rises_m := rises_m[np.abs(rises_m) < reach_m + _SAME_FLOOR_M]):
        return None
    middle_m = float(np.median(rises_m))
    agreeing = np.mean(np.abs(rises_m - middle_m) < _SAME_FLOOR_M)
    return middle_m if agreeing >= _SAME_FLOOR_SHARE else None


def turn_since(seen: Array, known: Array) -> tuple[Array, Array]:
    """The rotation vector that brings a scan onto another from the same place, and its covariance.

    The shift is estimated with it. Pairs that fit poorly lose their weight, as in an M-estimator.
    """
    pairs = associate(seen, known, _REFINING_M[-1], _UP)
    rows, normals = directions(known[pairs.known], _UP)
    own = seen["centre"][pairs.seen[rows]]
    misses_m = np.sum((known["centre"][pairs.known[rows]] - own) * normals, axis=1)
    design, step = np.hstack([np.cross(own, normals), normals]), np.zeros(6)
    for _ in _REFINING_M:
        variances = (_SAME_VIEW * pairs.sigma_m[rows]) ** 2 + (misses_m - design @ step) ** 2
        covariance = np.linalg.inv(design.T / variances @ design + np.eye(6))
        step = covariance @ design.T @ (misses_m / variances)
    return step[:3], covariance[:3, :3]


def _flattened(patches: Array) -> Array:
    flat = patches.copy()
    flat["centre"][:, 2] = flat["normal"][:, 2] = 0.0
    flat["normal"] /= np.linalg.norm(flat["normal"], axis=1)[:, None]
    return flat


def _heading(seen: Array, known: Array, reach_rad: float) -> float:
    """The turn that makes the most seen walls parallel to a known one; 0 without walls."""
    own, other = (part["normal"][part["kind"] == Kind.WALL, :2] @ [1, 1j] for part in (seen, known))
    turns = np.angle(other * own[:, None].conj())
    if not (np.abs(turns) < reach_rad).any():
        return 0.0
    tried = np.arange(-reach_rad, reach_rad, _PARALLEL_RAD / 4)
    fits = np.exp(-(((turns[..., None] - tried) / _PARALLEL_RAD) ** 2))
    # Each seen wall counts once. The mean then centres the turn among the known walls.
    return float(tried[(fits.max(axis=1) + fits.mean(axis=1)).sum(axis=0).argmax()])


def _votes(seen: Array, known: Array, reach_m: float) -> Array:
    """A square grid of translations, centred on zero. Each seen patch votes once for a cell."""
    half = math.ceil(reach_m / _CELL_M)
    votes = np.zeros((2 * half + 1, 2 * half + 1), np.float32)
    spread = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) * _CELL_M / 2
    for patch, fits in zip(seen, alike(seen, known), strict=True):
        shifts = known["centre"][fits, :2] - patch["centre"][:2]
        if patch["kind"] == Kind.WALL:
            lengths = known["half_length_m"][fits]
            steps = np.arange(-(most := lengths.max(initial=0.0)), most, _CELL_M)
            along = known["normal"][fits, 1::-1] * [-1, 1]
            lines = shifts[:, None] + steps[:, None] * along[:, None]
            shifts = lines[np.abs(steps) <= lengths[:, None]]
        shifts = shifts[np.abs(shifts).max(axis=1) < reach_m - _CELL_M]
        cells = np.rint((shifts[:, None] + spread) / _CELL_M).astype(int).reshape(-1, 2) + half
        votes[cells[:, 0], cells[:, 1]] += _MATCH_LLR[patch["kind"]]  # a repeated cell counts once
    return votes


def _peaks(votes: Array) -> list[Array]:
    """The translations (3,) with the most votes, each distinct from the others."""
    half, clear, found = len(votes) // 2, math.ceil(_DISTINCT_M / _CELL_M), []
    for _ in range(_PEAKS):
        x, y = divmod(int(votes.argmax()), len(votes))
        found.append(np.array([x - half, y - half, 0]) * _CELL_M)
        votes[max(x - clear, 0) : x + clear + 1, max(y - clear, 0) : y + clear + 1] = -1
    return found


def _refined(seen: Array, known: Array, match: Match) -> Match:
    """By Gauss-Newton steps, damped so that a direction which nothing faces stays as it is."""
    for reach_m in _REFINING_M:
        placed = match.applied(seen)
        pairs = associate(placed, known, reach_m, _UP)
        rows, normals = directions(known[pairs.known], _UP)
        own = placed["centre"][pairs.seen[rows]]
        misses_m = np.sum((known["centre"][pairs.known[rows]] - own) * normals, axis=1)
        arm = own - match.shift_m
        turning = arm[:, 0] * normals[:, 1] - arm[:, 1] * normals[:, 0]
        design = np.column_stack([normals[:, :2], turning])
        weighted = design.T / (pairs.sigma_m[rows] ** 2 + misses_m**2)
        step = np.linalg.solve(weighted @ design + np.eye(3) / _CELL_M**2, weighted @ misses_m)
        match = Match(match.shift_m + np.r_[step[:2], 0.0], match.yaw_rad + step[2], 0.0, 0.0)
    pairs = associate(match.applied(seen), known, _REFINING_M[-1], _UP)
    llrs = _MATCH_LLR[seen["kind"][pairs.seen]] - (pairs.offset_m / _MATCH_SIGMA_M) ** 2 / 2
    unmatched = len(seen) - len(llrs)
    llr = float(np.maximum(llrs, _UNMATCHED_LLR).sum()) + _UNMATCHED_LLR * unmatched
    matched = seen["kind"][pairs.seen[llrs > 0]]
    poles = int(np.count_nonzero(matched == Kind.POLE))
    return match._replace(llr=llr, share=len(matched) / len(seen), poles=poles)
