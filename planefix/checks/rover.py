"""The receiver's port, logs, IMU and ephemerides."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from planefix.checks.evidence import Evidence
from planefix.daemon.config.sensors import Rover
from planefix.drivers.common.decoder import ReceiverDecoder
from planefix.drivers.common.faults import Verdict, judge
from planefix.drivers.messages import words
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import SYSTEMS, satellite_of, system_of
from planefix.fusion.faults import Sensor
from planefix.fusion.settings import Mode

_BITS_A_BYTE = 10  # with the start and stop bits
_BUSY_SHARE = 0.8  # of the baud rate, above which logs queue up
_RATE_SHARE = 0.6  # of the rate asked for; a receiver's nearest rate is never further off
_WORST_TILT_DEG = 10.0  # a parked vehicle leans less


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    rover, frontend = evidence.config.rover or Rover(), evidence.frontend
    stream = frontend.streams[Sensor.ROVER]
    counts, rate = stream.counts + stream.damage, evidence.per_second(Sensor.ROVER)
    if not rate:
        finding = evidence.link_problems.get("rover", f"{rover.port} opens, but nothing comes")
        remedy = "Check power, cable, rover.port and the dialout group, and that no daemon (gpsd too) has the port."
        yield Verdict("FAIL", "port", finding, remedy)
        return
    yield Verdict("ok", "port", f"{rover.port} gives {rate:.0f} bytes a second")
    finding = f"{counts['frames']} valid frames and {counts['bad_frames']} damaged ones at {rover.baud} baud"
    remedy = "Set rover.baud to the receiver's (9600, 38400 or 115200 from the factory), or check the cable."
    yield judge(
        counts["bad_frames"] <= 2 + 0.01 * counts["frames"] and counts["frames"] > 0,
        "baud",
        finding,
        remedy,
    )
    if not counts["frames"]:
        return
    if rover.port.scheme == "serial" and not stream.on_usb:
        share = rate * _BITS_A_BYTE / rover.baud
        remedy = "Raise the receiver's baud rate and rover.baud, or lower rover.rate_hz."
        yield judge(
            share < _BUSY_SHARE,
            "bandwidth",
            f"the logs fill {share:.0%} of the line",
            remedy,
            "WARN",
        )
    for problem in stream.faults.present.values():
        yield Verdict("FAIL", "receiver", *_split(words(problem)))
    for decoder in stream.decoders:
        yield from decoder.verdicts()
    yield from _observations(evidence)
    if evidence.config.fusion.mode != Mode.R:
        yield from _imu(evidence)
    known = bool(frontend.receiver_position or evidence.config.geoid_file)
    finding = "the geoid's height is known" if known else "heights will be ellipsoidal"
    yield judge(
        known,
        "sea level",
        finding,
        f"Request {_maker(evidence).position_log}, or set geoid_file.",
        "WARN",
    )


def _maker(evidence: Evidence) -> ReceiverDecoder:
    stream = evidence.frontend.streams[Sensor.ROVER]
    return (stream.heard or stream.decoders)[0]


def _split(problem: str) -> tuple[str, str]:
    finding, _, remedy = problem.partition(": ")
    return finding, f"{remedy[:1].upper()}{remedy[1:]}." if remedy else "See the receiver's manual."


def _observations(evidence: Evidence) -> Iterator[Verdict]:
    epochs = evidence.epochs
    if len(epochs) < 2:
        yield Verdict(
            "FAIL",
            "range logs",
            "none",
            f"Request {_maker(evidence).range_log}, or set rover.send_commands.",
        )
        return
    rate_hz = SECOND / max(float(np.median(np.diff([epoch.time_ns for epoch in epochs]))), 1)
    satellites = np.unique(satellite_of(epochs[-1].signals["key"]))
    finding = f"{rate_hz:.1f} a second, with {len(satellites)} satellites"
    yield judge(
        len(satellites) >= 6,
        "range logs",
        finding,
        "Start under open sky, and check the antenna.",
        "WARN",
    )
    wanted = evidence.config.rover or Rover()
    if wanted.send_commands and not _RATE_SHARE < rate_hz / wanted.rate_hz < 1 / _RATE_SHARE:
        finding = f"{rate_hz:.1f} a second, but rover.rate_hz is {wanted.rate_hz:g}"
        remedy = (
            "The receiver has refused that rate, or the line cannot carry it. Lower rover.rate_hz."
        )
        yield Verdict("WARN", "range rate", finding, remedy)
    known = evidence.gnss.orbits.at(epochs[-1].time_ns)["valid"][satellites]
    lacking = Counter(SYSTEMS[system_of(satellite)] for satellite in satellites[~known])
    logs = dict.fromkeys(
        _maker(evidence).ephemeris_logs.get(system, "ephemerides") for system in lacking
    )
    remedy = f"Request {', '.join(logs)}; after a cold start, wait a minute."
    finding = f"for {known.sum()} of the {len(satellites)} satellites tracked"
    yield judge(
        known.sum() >= max(0.75 * len(known), 1),
        "ephemerides",
        finding,
        remedy,
        "WARN" if known.sum() > 4 else "FAIL",
    )


def _imu(evidence: Evidence) -> Iterator[Verdict]:
    source = evidence.config.imu.source
    if not evidence.imu:
        remedy = {
            "rover": "LOG RAWIMUSXB ONNEW. A SPAN sends none until it has had a view of the sky. Another IMU needs imu.source.",
            "lidar": "Set lidar.difop_port to the port of the LiDAR's IMU.",
            "ros2": "See the verdict on its topic.",
        }.get(source.scheme, "Check imu.source, imu.baud and the columns in imu.csv.")
        heard = (
            evidence.frontend.received_bytes[Sensor.IMU]
            and not evidence.frontend.imu.counts["frames"]
        )
        finding = evidence.link_problems.get(
            Sensor.IMU, "bytes, but no rows of numbers" if heard else "no samples"
        )
        yield Verdict("FAIL", "IMU rate", finding, f"{remedy} With no IMU, set fusion.mode: r.")
        return
    if evidence.imu[-1].arrival_stamped:
        yield Verdict(
            "WARN",
            "IMU clock",
            "tied by arrival times",
            "It works so; stamps in GPS time are better.",
        )
    times = np.concatenate([batch.time_ns for batch in evidence.imu])
    steps = np.diff(times)
    period_ns = (
        np.percentile(steps[steps > 0], 50 if evidence.imu[-1].arrival_stamped else 33)
        if (steps > 0).any()
        else math.inf
    )
    rate_hz = round(SECOND / period_ns)
    lost = np.maximum(np.floor(steps / period_ns + 0.25) - 1, 0).sum() / len(times)
    lost /= 1 + lost
    name = max(decoder.imu_name for decoder in evidence.frontend.streams[Sensor.ROVER].decoders)
    finding = f"{rate_hz} Hz from {name if source.scheme == 'rover' else source}, {lost:.1%} lost"
    yield judge(
        rate_hz >= 50 and lost < 0.01,
        "IMU rate",
        finding,
        "Have every sample sent, 50 a second or more, on a fast enough line.",
    )
    force = np.nan_to_num(np.vstack([batch.motion[:, :3] for batch in evidence.imu])).mean(axis=0)
    size = max(float(np.linalg.norm(force)), 1e-9)
    axis = int(np.argmax(np.abs(force)))
    tilt_deg = math.degrees(
        math.acos(np.clip(evidence.config.settings().vehicle_from_imu[2] @ force / size, -1, 1))
    )
    along = "+-"[int(force[axis] < 0)] + "XYZ"[axis]
    finding = f"{size / STANDARD_GRAVITY:.3f} g along the IMU's {along}, {tilt_deg:.1f} deg from the vehicle's up"
    right_size = abs(size / STANDARD_GRAVITY - 1) < 0.05
    remedy = (
        "Park level and correct mounting.imu.rpy_deg (docs/frames.md)."
        if right_size
        else f"Correct imu.{'novatel_type' if source.scheme == 'rover' else 'csv.accel_unit'}."
    )
    yield judge(right_size and tilt_deg < _WORST_TILT_DEG, "IMU gravity", finding, remedy)
