"""A config with some of its keys changed, and the lines that say so."""

import copy
from typing import Any

from planefix.daemon.config.model import Config

Value = str | float | list[float]


class Amendments:
    def __init__(self, config: Config) -> None:
        self._given = self.config = config
        self._values: dict[str, tuple[Value, str]] = {}
        self.remarks: list[str] = []

    def __contains__(self, key: str) -> bool:
        return key in self._values

    def copy(self) -> "Amendments":
        return copy.deepcopy(self)

    def set(self, key: str, value: Value, comment: str = "") -> None:
        self._values[key] = value, comment
        self._apply()

    def revise(self, key: str, value: Value) -> None:
        self.set(key, value, self._values[key][1])

    def _apply(self) -> None:
        values = self._given.public()
        for key, (value, _) in self._values.items():
            *sections, name = key.split(".")
            place: dict[str, Any] = values
            for section in sections:
                place = place.setdefault(section, {})
            place[name] = value
        # Outputs and links play no part here, and their secrets are not in `public`.
        amended = Config.model_validate(
            {k: values[k] for k in ("mounting", "imu", "lidar") if k in values}
        )
        self.config = self._given.model_copy(
            update={"mounting": amended.mounting, "imu": amended.imu, "lidar": amended.lidar}
        )

    def lines(self) -> list[str]:
        """YAML, to be merged into the config."""
        lines, open_sections = [], list[str]()
        for key, (value, comment) in sorted(self._values.items()):
            *sections, name = key.split(".")
            for depth, section in enumerate(sections):
                if open_sections[: depth + 1] != sections[: depth + 1]:
                    lines.append(f"{'  ' * depth}{section}:")
            open_sections = sections
            lines.append(
                f"{'  ' * len(sections)}{name}: {_text(value)}" + f"  # {comment}" * bool(comment)
            )
        return lines + [f"# {remark}" for remark in self.remarks]


def _text(value: Value) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_text, value))}]"
    return (
        value if isinstance(value, str) else f"{round(value, 4) + 0.0:.4f}".rstrip("0").rstrip(".")
    )
