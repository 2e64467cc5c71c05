"""The status as ROS 2 diagnostics."""

from collections.abc import Mapping
from typing import Any

from planefix.drivers.ros2.pose_topics import cdr
from planefix.drivers.ros2.pose_topics.topics import DIAGNOSTICS, TRUSTED, Message

_OK, _WARNING, _ERROR = range(3)
_LEVELS = {"ok": _OK, "unused": _OK, "warning": _WARNING, "late": _WARNING}  # by a sensor's state
_OF_THE_POSITION = (
    *("status", "mode", "reason", "error_bound_m", "protection_horizontal_m"),
    *("protection_vertical_m", "satellites", "base_age_s", "resets"),
)


def _texts(values: Mapping[str, object]) -> dict[str, str]:
    return {key: "" if value is None else str(value) for key, value in values.items()}


def diagnostics(summary: dict[str, Any], unix_ns: int) -> Message:
    """One status for the position, one for each sensor, and one for the daemon's other problems."""
    status, problems = summary["status"], dict(summary["problems"])
    values = {key: summary[key] for key in _OF_THE_POSITION}
    values |= {f"aiding.{name}": source["use"] for name, source in summary["aiding"].items()}
    level = _OK if status in TRUSTED else _ERROR if status == "none" else _WARNING
    found = [cdr.Diagnostic(level, "planefix: position", summary["line"], _texts(values))]
    for name, figures in summary["sensors"].items():
        keys, state = [key for key in problems if name in key.split(".")], figures["state"]
        level, text = _LEVELS.get(state, _ERROR), "; ".join(map(problems.pop, keys)) or state
        found.append(cdr.Diagnostic(level, f"planefix: {name}", text, _texts(figures)))
    text = "; ".join(problems.values())
    found.append(
        cdr.Diagnostic(_WARNING if text else _OK, "planefix: daemon", text or "ok", problems)
    )
    return DIAGNOSTICS, cdr.diagnostics(unix_ns, found)
