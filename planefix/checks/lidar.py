"""The LiDAR's packets, clock and height above the road."""

import math
from collections.abc import Iterator

import numpy as np

from planefix.checks.evidence import Evidence
from planefix.daemon.config.sensors import Lidar
from planefix.drivers.common.faults import Problem, Verdict, judge
from planefix.drivers.messages import MESSAGES, words
from planefix.fusion.faults import Sensor
from planefix.fusion.sensors.lidar.image import range_image
from planefix.fusion.sensors.lidar.planes import extract_planes

_CLOCK_S = 0.05  # against arrival times, which are good to about this
_HEIGHT_M = 0.15  # above the road; load and camber explain less
_TILT_DEG = 3.0  # likewise
_WIRING, _CLOCKS = "docs/setup.md", "docs/sensors.md"


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    lidar, stream = evidence.config.lidar or Lidar(), evidence.frontend.lidar
    if lidar.source == "ros2":
        yield from [_height(evidence)] if evidence.turns else []
        return
    counts, decoder = stream.counts + stream.damage, stream.decoder
    if cause := stream.why_unreadable():
        yield Verdict("FAIL", "LiDAR packets", words(cause), f"{MESSAGES[cause.kind].remedy}.")
        return
    if not counts["packets"]:
        finding = evidence.link_problems.get("lidar")
        remedy = "Set this computer's address and lidar.listen to the LiDAR's target: "
        remedy += f"192.168.1.102 for a new RoboSense, or 0.0.0.0 for a broadcast ({_WIRING})."
        yield Verdict(
            "FAIL", "LiDAR packets", finding or f"none on {lidar.listen}:{lidar.msop_port}", remedy
        )
        return
    lost = counts["lost"] / (counts["lost"] + counts["packets"])
    finding = f"{evidence.per_second(Sensor.LIDAR):.0f} a second, {lost:.1%} lost"
    yield judge(
        lost < 0.01,
        "LiDAR packets",
        finding,
        "Check the cable, and install the sysctl example.",
        "WARN",
    )
    for fault in stream.faults.take():
        if fault.kind == Problem.LIDAR_SENDER:
            yield Verdict("WARN", "LiDAR sender", words(fault), "Set lidar.sender.")
    yield from decoder.verdicts()
    if arrival_stamped := stream.faults.present.get(Problem.CLOCK_BY_ARRIVAL):
        yield Verdict(
            "WARN",
            "LiDAR clock",
            words(arrival_stamped),
            f"It works so; PPS or PTP is better ({_CLOCKS}).",
        )
    elif (error_s := decoder.clock_error_s) is not None:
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
    for image in map(range_image, evidence.turns):
        points = np.einsum("ij,jrc->irc", settings.vehicle_from_lidar, image.points_lidar).astype(
            np.float32, order="C"
        )
        planes = extract_planes(image._replace(points_lidar=points), np.zeros(3), 0, np.eye(3))[0]
        tiles.append(planes[planes["kind"] != 0])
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
