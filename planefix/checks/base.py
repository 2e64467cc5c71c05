"""The caster, the baseline, and the signals that rover and base share."""

import math
from collections import Counter
from collections.abc import Iterator

from planefix.checks.evidence import Evidence
from planefix.daemon.config.sensors import Base
from planefix.drivers.common.faults import Verdict, judge
from planefix.drivers.messages import words
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import satellite_of, signal_name
from planefix.fusion.faults import Sensor

_LONG_BASELINE_KM = 36.0  # just past the longest real baseline on which fixes were measured


def _nearest_mounts(evidence: Evidence, position_ecef: Array | None) -> str:
    def kilometres(latitude_deg: float, longitude_deg: float) -> float:
        if position_ecef is None or not math.isfinite(latitude_deg + longitude_deg):
            return math.inf
        return (
            math.dist(
                ecef(math.radians(latitude_deg), math.radians(longitude_deg), 0.0), position_ecef
            )
            / 1000
        )

    ranked = sorted((kilometres(m.latitude_deg, m.longitude_deg), m.name) for m in evidence.mounts)[
        :5
    ]
    names = [f"{name} ({km:.0f} km)" if km < math.inf else name for km, name in ranked]
    return f"Mount points are case-sensitive. {'It offers' if position_ecef is None else 'The nearest are'} {', '.join(names)}."


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    frontend, position = evidence.frontend, evidence.position_ecef(compute=True)
    stream, url = frontend.streams[Sensor.BASE], (evidence.config.base or Base()).url
    if not stream.counts["frames"]:
        silent = (
            "sends bytes but no RTCM 3" if frontend.received_bytes[Sensor.BASE] else "sends nothing"
        )
        remedy = "Check the network, base.url and the password. A network mount needs base.send_gga and a rover position."
        finding = evidence.link_problems.get("base", f"{url} {silent}")
        remedy = "Correct base.url." if "TLS" in finding else remedy
        yield Verdict(
            "FAIL",
            "caster",
            finding,
            _nearest_mounts(evidence, position) if evidence.mounts else remedy,
        )
        return
    kinds = ", ".join(d.type_name(kind) for d in stream.decoders for kind in sorted(d.types))
    observed = bool(evidence.base_epochs or stream.counts["undated"])
    finding = f"{url} gives {evidence.per_second(Sensor.BASE):.0f} bytes a second, messages {kinds}"
    if (base := evidence.config.base) and base.backup and "base" in evidence.link_problems:
        yield Verdict("WARN", "caster", evidence.link_problems["base"], "Check base.url.")
        finding = finding.replace(str(url), "the link in use")
    yield judge(observed, "caster", finding, "Choose a mount point with MSM4 to MSM7, or 1004.")
    place = frontend.base_ecef
    if place is None:
        yield Verdict(
            "WARN",
            "baseline",
            "the base has not sent its position",
            "Some send it every 30 s: try --seconds 35, or set gnss.base_ecef.",
        )
    elif position is not None:
        km = math.dist(place, position) / 1000
        yield judge(
            km < _LONG_BASELINE_KM,
            "baseline",
            f"{km:.1f} km",
            "Choose a nearer base: fixes were measured to hold at 35 km, with two bands in the open.",
            "WARN" if km < 100 else "FAIL",
        )
    if notice := frontend.antenna_notice:
        yield Verdict("note", "base antenna", words(notice))
    if evidence.epochs and evidence.base_epochs:
        age_s = (evidence.epochs[-1].time_ns - evidence.base_epochs[-1].time_ns) / SECOND
        remedy = "Check the mobile link; the bound grows with the age of the corrections."
        yield judge(abs(age_s) < 10, "base age", f"{age_s:.1f} s", remedy, "WARN")
        theirs = {key for epoch in evidence.base_epochs for key in epoch.signals["key"].tolist()}
        shared = sorted(theirs & set(evidence.epochs[-1].signals["key"].tolist()))
        satellites = len(set(map(satellite_of, shared)))
        bands = ", ".join(f"{name}: {n}" for name, n in Counter(map(signal_name, shared)).items())
        remedy = "Choose a mount point with the systems and bands that the rover tracks."
        finding = f"{len(shared)} on {satellites} satellites ({bands or 'none'})"
        yield judge(
            satellites >= 6 and len(shared) >= 10,
            "shared signals",
            finding,
            remedy,
            "WARN" if satellites > 4 else "FAIL",
        )
