"""The verdicts of `planefix check`."""

from collections.abc import Iterator

from planefix.checks import autopilot, base, lidar, rover, topics, wheels
from planefix.checks.evidence import Evidence
from planefix.drivers.common.faults import Verdict


def verdicts(evidence: Evidence) -> Iterator[Verdict]:
    config = evidence.config
    for name, section, module in (
        ("rover", config.rover, rover),
        ("base", config.base, base),
        ("lidar", config.lidar, lidar),
    ):
        if section:
            yield from module.verdicts(evidence)
        else:
            level = "FAIL" if name == "rover" else "note"
            yield Verdict(level, name, "is off", f"Add a {name} section to the config to use it.")
    if config.wheels and config.wheels.source == "can":
        yield from wheels.verdicts(evidence)
    yield from topics.verdicts(evidence)
    yield from autopilot.verdicts(config)
