"""`inspect`: what a file is."""

import json
import textwrap
from pathlib import Path
from typing import Any

from planefix.analysis.survey import summarise
from planefix.commands.terminal import progress
from planefix.daemon.config.loading import load_config

_MARGIN = 16  # columns for the labels


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} {_shown(inner)}" for key, inner in value.items())
    if isinstance(value, list):
        return ", ".join(map(_shown, value))
    return f"{value:,}" if isinstance(value, int) else str(value)


def _rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    rates, rows = found["rates_hz"], []
    labels = {"signals": "satellites", "ephemerides_by_system": "by system"}
    for key, value in found.items():
        label = labels.get(key, key.replace("_gps", "").replace("_", " "))
        if key in ("version", "rates_hz") or not (value or key == "damage"):
            continue
        if key == "notes":
            rows += [("note", note) for note in value]
        elif key == "topics":
            rows += [
                ("topic", f"{t}: {own['messages']:,} of {own['type']}") for t, own in value.items()
            ]
        elif key.endswith("messages"):
            rows += [(label, f"{maker}: {_shown(own)}") for maker, own in value.items()]
        else:
            rate = (
                f" at {rates[key]:g} Hz" if rates.get(key) else " GPS time" * key.endswith("_gps")
            )
            rows.append((label, (_shown(value) or "none") + rate))
    return rows


def run(path: Path, config_path: Path | None, as_json: bool) -> None:
    with progress("reading") as tell:
        found = summarise(path, load_config(config_path), tell).as_dict()
    if as_json:
        print(json.dumps(found, indent=2))
        return
    for label, text in _rows(found):
        indents = f"{label + ' ':{_MARGIN}s}", " " * _MARGIN
        print(
            textwrap.fill(
                text,
                100,
                initial_indent=indents[0],
                subsequent_indent=indents[1],
                break_on_hyphens=False,
                break_long_words=False,
            )
        )
