"""The CAN bus, and the speed on it."""

from collections.abc import Iterator

from planefix.checks.evidence import Evidence
from planefix.drivers.common.faults import Verdict, judge
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Sensor

_LEAST_HZ = 1.5  # slower readings often miss an update's half second
_FASTEST_MPS = 90.0  # a higher speed has the wrong unit


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    stream, batches = evidence.frontend.wheels, evidence.wheels
    name, bad = stream.decoder.name if stream.decoder else "speeds", stream.damage["bad_frames"]
    if stream.counts["frames"] == bad:
        finding = evidence.link_problems.get(Sensor.WHEELS, f"no valid {name} on the bus")
        remedy = "Check that the ignition is on, the bit rate, wheels.channel, and that the DBC is this car's."
        yield Verdict("FAIL", "wheels", finding, remedy)
    elif len(batches) < 2:
        yield Verdict(
            "WARN", "wheels", f"{name} come, but cannot be timed yet", "The rover gives the time."
        )
    else:
        span_ns = int(batches[-1].time_ns[-1] - batches[0].time_ns[-1])
        rate_hz, speed_mps = (
            (len(batches) - 1) * SECOND / max(span_ns, 1),
            float(batches[-1].speed_mps[-1]),
        )
        finding = (
            f"{name} {rate_hz:.0f} times a second, now {speed_mps:.2f} m/s; {bad} frames unusable"
        )
        valid = rate_hz > _LEAST_HZ and abs(speed_mps) < _FASTEST_MPS and bad < 0.1 * len(batches)
        yield judge(valid, "wheels", finding, "Check wheels.signals and wheels.unit.", "WARN")
