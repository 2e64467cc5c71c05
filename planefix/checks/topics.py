"""The ROS 2 topics that the config reads, and DDS itself."""

from collections.abc import Iterator

from planefix.checks.evidence import Evidence
from planefix.drivers.common.faults import Verdict, judge
from planefix.drivers.messages import MESSAGES, words
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.faults import Fault

_CLOCK_S = 0.1  # tf's usual tolerance


def _verdict(level: str, subject: str, fault: Fault) -> Verdict:
    return Verdict(level, subject, words(fault), f"{MESSAGES[fault.kind].remedy}.")


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    frontend, problems = evidence.frontend, evidence.ros_problems
    for sensor, stream in frontend.topics.items():
        subject, count = f"{sensor} topic", stream.counts["frames"]
        own = [fault for fault in problems if fault.sensor == sensor]
        if count:
            rate_hz = count / max(evidence.seconds, 1.0)
            yield Verdict(
                "ok", subject, f"{stream.topic} is heard, about {rate_hz:.0f} times a second"
            )
        elif not (own or stream.damage):
            yield Verdict("FAIL", subject, f"{stream.topic} is not heard", "Listen for longer.")
        for fault in (*own, *stream.faults.take()):
            yield _verdict("WARN" if frontend.measured[sensor] else "FAIL", subject, fault)
    yield from (_verdict("FAIL", "ROS 2", f) for f in problems if f.sensor not in frontend.topics)
    host_ns = max(frontend.heard_ns.values(), default=0)
    if evidence.config.ros2 and (time_ns := frontend.clock.at(host_ns)):
        ahead_s = (host_ns - LeapSeconds.from_table(time_ns).to_unix_ns(time_ns)) / SECOND
        yield judge(
            abs(ahead_s) < _CLOCK_S,
            "ROS 2 clock",
            f"this computer's clock is {ahead_s:+.3f} s from the receiver's UTC, which stamps the topics",
            "Set it by GPS, PTP or NTP, or other nodes will refuse the transforms.",
            "WARN",
        )
