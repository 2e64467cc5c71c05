"""The LiDAR's packets, clock and height above the road."""

import math
from collections.abc import Iterator

import numpy as np

from daemon.config import Lidar
from drivers.capture.events import Topic
from drivers.lidar.points import to_scan
from fusion.lidar.planes import extract_planes
from planefix.checks.evidence import Evidence, Verdict, judge

_CLOCK_S, _HEIGHT_M, _TILT_DEG = 0.05, 0.15, 3.0
_WIRING = "docs/setup.md"


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    lidar, decoder = evidence.config.lidar or Lidar(), evidence.frontend.lidar
    counts = decoder.counts
    if not counts["packets"]:
        finding = (
            evidence.link_problems.get("lidar")
            or decoder.problems.get("model")
            or decoder.problems.get("clock")
        )
        remedy = f"Set this computer's address and lidar.listen to the LiDAR's target, 192.168.1.102 when new ({_WIRING})."
        yield Verdict(
            "FAIL", "LiDAR packets", finding or f"none on {lidar.listen}:{lidar.msop_port}", remedy
        )
        return
    lost = counts["lost"] / (counts["lost"] + counts["packets"])
    finding = f"{evidence.per_second(Topic.LIDAR):.0f} a second, {lost:.1%} lost"
    yield judge(
        lost < 0.01,
        "LiDAR packets",
        finding,
        "Check the cable, and install the sysctl example.",
        "WARN",
    )
    if decoder.problems.get("sender"):
        yield Verdict("WARN", "LiDAR sender", decoder.problems["sender"], "Set lidar.sender.")
    if decoder.lock_bits is None:
        yield Verdict(
            "WARN",
            "LiDAR DIFOP",
            f"none on port {lidar.difop_port}",
            "Correct lidar.difop_port; it carries the beam angles and the lock state.",
        )
    else:
        blank, remedy = (
            decoder.problems.get("difop"),
            "Copy the unit's angle.csv into lidar.angles_deg.",
        )
        yield judge(not blank, "LiDAR angles", blank or "calibrated", remedy, "WARN")
        missing = [
            name
            for bit, name in enumerate(("PPS", "GPRMC", "UTC"))
            if not decoder.lock_bits >> bit & 1
        ]
        remedy = f"Send it a rising pulse 20 to 200 ms wide, and GPRMC at 9600 baud ({_WIRING})."
        yield judge(
            not missing,
            "PPS lock",
            f"no lock to {', '.join(missing)}" if missing else "locked",
            remedy,
        )
    if (error_s := decoder.clock_error_s) is not None:
        remedy = f"About a second off means the wrong pulse edge ({_WIRING}). "
        remedy += f"Or set lidar.time_offset_s: {lidar.time_offset_s - error_s:.2f} and run planefix calibrate."
        yield judge(
            abs(error_s) < _CLOCK_S,
            "LiDAR clock",
            f"{error_s:+.3f} s from the receiver's, by arrival times",
            remedy,
            "WARN" if abs(error_s) < 0.25 else "FAIL",
        )
    if evidence.turns:
        yield _height(evidence)


def _height(evidence: Evidence) -> Verdict:
    settings, tiles = evidence.config.settings(), []
    for scan in map(to_scan, evidence.turns):
        points = np.einsum("ij,jrc->irc", settings.vehicle_from_lidar, scan.points_lidar).astype(
            np.float32, order="C"
        )
        planes = extract_planes(points, scan.range_m, np.zeros(3), 0)[0]
        tiles.append(planes[planes["tile"] != 0])
    road = np.concatenate(tiles)
    if len(road) < 3:
        return Verdict(
            "WARN",
            "LiDAR height",
            "no road in view",
            "Park on open, level ground, and check mounting.lidar.rpy_deg.",
        )
    normal = np.median(road["axes"][:, 2], axis=0)
    height_m, expected_m = (
        -float(np.median(road["centroid"] @ normal)),
        float(settings.lidar_xyz_m[2]),
    )
    tilt_deg = math.degrees(math.atan2(math.hypot(*normal[:2]), normal[2]))
    remedy = "Measure mounting.lidar again, on level ground."
    if abs(abs(math.log2(max(height_m, 0.01) / max(expected_m, 0.01))) - 1) < 0.1:
        remedy = f"The range unit looks wrong: set lidar.range_unit_m: {0.01 if height_m < expected_m else 0.005}."
    finding = f"{height_m:.2f} m above the road and {tilt_deg:.1f} deg from level; the config says {expected_m:.2f} m"
    return judge(
        abs(height_m - expected_m) < _HEIGHT_M and tilt_deg < _TILT_DEG,
        "LiDAR height",
        finding,
        remedy,
    )
