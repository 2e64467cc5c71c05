"""`status`."""

import http.client
import json
import os
import sys
from pathlib import Path
from typing import Any

from planefix.drivers.common.errors import printable

_MAX_REPLY_BYTES = 1 << 20  # a longer reply is not the daemon's
_TIMEOUT_S = 3.0  # for the daemon's reply
_SYSTEM_CONFIG = Path("/etc/planefix/planefix.yaml")


def _address(config_path: Path | None) -> tuple[str, int]:
    from planefix.daemon.config.loading import load_config

    status = load_config(
        config_path or (_SYSTEM_CONFIG if os.access(_SYSTEM_CONFIG, os.R_OK) else None)
    ).status
    return "127.0.0.1" if status.listen.is_unspecified else str(status.listen), status.port


def _lines(status: dict[str, Any]) -> list[str]:
    lines = [status["line"]]
    if status["latitude_deg"] is not None:
        heading = "unknown" if status["heading_deg"] is None else f"{status['heading_deg']:.1f} deg"
        place = "{latitude_deg:.8f} {longitude_deg:.8f}, {height_m:.2f} m ellipsoidal"
        counts = "{integers:.0f} integers, success rate {success_rate:.4f}, {planes:.0f} planes"
        lines.append(f"position  {place.format_map(status)}, heading {heading}")
        lines.append(f"solution  {counts.format_map(status)}, {status['resets']} resets")
    if status.get("protection_horizontal_m") is not None:
        levels = (
            "{protection_horizontal_m:.2f} m horizontal, {protection_vertical_m:.2f} m vertical"
        )
        lines.append(f"protected {levels.format_map(status)}")
    for name, sensor in status["sensors"].items():
        age = "never heard" if sensor["age_s"] is None else f"newest {sensor['age_s']:.1f} s ago"
        lines.append(f"{name:9s} {sensor['rate_hz']:5.1f} Hz, {age}")
    lines += [f"problem   {source}: {text}" for source, text in status["problems"].items()]
    if status["dropped"]:
        lines.append(
            "dropped   " + ", ".join(f"{kind} {count}" for kind, count in status["dropped"].items())
        )
    return lines


def run(config_path: Path | None, as_json: bool) -> int:
    host, port = _address(config_path)
    connection = http.client.HTTPConnection(host, port, timeout=_TIMEOUT_S)
    try:
        connection.request("GET", "/status.json")
        status = json.loads(connection.getresponse().read(_MAX_REPLY_BYTES))
        lines = _lines(status)
    except (OSError, http.client.HTTPException, ValueError, KeyError, TypeError):
        print(
            f"planefix: no daemon answers on {host}:{port}; is it running, with this config?",
            file=sys.stderr,
        )
        return 1
    finally:
        connection.close()
    print(
        json.dumps(status, indent=2)
        if as_json
        else "\n".join(printable(line, 400) for line in lines)
    )
    return 0
