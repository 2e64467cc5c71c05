"""An Ouster's JSON, without which its packets cannot be read."""

import json
import math
from typing import Any, NamedTuple

import numpy as np

from planefix.drivers.common.errors import printable
from planefix.drivers.lidars.sweep import Beams


class Profile(NamedTuple):
    pixel_bytes: int
    range_bits: int
    unit_m: float
    shine_at: int  # the byte of a pixel that has its reflectivity


_PROFILES = {
    "LEGACY": Profile(12, 20, 0.001, 4),
    "RNG19_RFL8_SIG16_NIR16": Profile(12, 19, 0.001, 4),
    "RNG19_RFL8_SIG16_NIR16_DUAL": Profile(16, 19, 0.001, 3),
    "RNG15_RFL8_NIR8": Profile(4, 15, 0.008, 2),
    "FUSA_RNG15_RFL8_NIR8_DUAL": Profile(8, 15, 0.008, 2),
    "RNG15_RFL8_NIR8_DUAL": Profile(8, 15, 0.008, 2),
    "RNG15_RFL8_NIR8_ZONE16": Profile(8, 15, 0.008, 2),
    "RNG15_RFL8_WIN8": Profile(4, 15, 0.008, 2),
    "RNG19_RFL8_SIG16_NIR16_ZONE16": Profile(12, 19, 0.001, 4),
    "RNG19_RFL8_SIG16_ZONE16_DUAL": Profile(16, 19, 0.001, 3),
    "RNG19_RFL8_SIG16_NIR16_RGB16": Profile(16, 19, 0.001, 3),
    "RNG19_RFL8_SIG16_NIR16_RGB16_DUAL": Profile(20, 19, 0.001, 3),
}
_NUMERIC_KEYS = """beam_altitude_angles beam_azimuth_angles lidar_origin_to_beam_origin_mm
    lidar_to_sensor_transform beam_to_lidar_transform columns_per_frame columns_per_packet""".split()


class Metadata(NamedTuple):
    model: str
    beams: Beams
    profile: Profile
    columns: int  # in a turn
    packet_columns: int
    yaw_rad: float  # of the encoder's zero, in the sensor's frame
    imu_profile: str
    serial_number: int  # 0 if it is not given

    @property
    def legacy(self) -> bool:
        return self.profile.range_bits == 20

    @property
    def head_bytes(self) -> int:
        return 0 if self.legacy else 32

    @property
    def column_bytes(self) -> int:
        return (20 if self.legacy else 12) + len(self.beams.delay_s) * self.profile.pixel_bytes

    @property
    def packet_bytes(self) -> int:
        return 2 * self.head_bytes + self.packet_columns * self.column_bytes


def _flat(tree: Any, depth: int = 3) -> dict[str, Any]:
    """Firmwares nest the same keys differently."""
    if not isinstance(tree, dict) or not depth:
        return {}
    inner = {k: v for branch in tree.values() for k, v in _flat(branch, depth - 1).items()}
    return inner | {key: value for key, value in tree.items() if value not in ("", None)}


def read_metadata(text: str) -> Metadata:
    """Raises ValueError, with the cause."""
    try:
        return _metadata(_flat(json.loads(text)))
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON at line {error.lineno}") from None
    except KeyError as error:
        raise ValueError(f"it has no {error.args[0]}") from None
    except (TypeError, IndexError, OverflowError, RecursionError):
        raise ValueError("a value in it has the wrong form") from None


def _require_numbers(keys: dict[str, Any]) -> None:
    for name in keys.keys() & _NUMERIC_KEYS:
        try:
            np.array(keys[name], float)
        except (TypeError, ValueError):
            raise ValueError(f"its {name} holds something that is not a number") from None


def _metadata(keys: dict[str, Any]) -> Metadata:
    _require_numbers(keys)
    up, aside = (
        np.radians(np.array(keys[f"beam_{k}_angles"], float)) for k in ("altitude", "azimuth")
    )
    if not (up.shape == aside.shape and up.ndim == 1 and 0 < len(up) <= 256):
        raise ValueError("its two lists of beam angles do not match")
    if (name := str(keys.get("udp_profile_lidar", "LEGACY"))) not in _PROFILES:
        raise ValueError(
            f"the profile {printable(name, 40)} is not read; use one such as RNG19_RFL8_SIG16_NIR16"
        )
    # The first firmware gave neither of these.
    lens_m = float(keys.get("lidar_origin_to_beam_origin_mm", 12.163)) / 1000
    frame = keys.get("lidar_to_sensor_transform", [-1, 0, 0, 0, 0, -1, 0, 0, 0, 0, 1, 36.18])
    raised_m = float(keys.get("beam_to_lidar_transform", [0] * 12)[11]) / 1000
    sizes = lens_m, math.hypot(lens_m, raised_m), raised_m + float(frame[11]) / 1000
    columns = int(keys.get("columns_per_frame") or str(keys["lidar_mode"]).partition("x")[0])
    packet_columns, yaw_rad = (
        int(keys.get("columns_per_packet", 16)),
        math.atan2(frame[4], frame[0]),
    )
    if not (
        np.abs([*up, *aside, *sizes, yaw_rad]).max() < 4 and 0 < packet_columns < columns <= 4096
    ):
        raise ValueError("its angles or sizes are out of range")
    return Metadata(
        f"Ouster {printable(str(keys.get('prod_line', '')), 20)}".strip(),
        Beams(up, -aside, np.zeros(len(up)), *sizes),
        _PROFILES[name],
        columns,
        packet_columns,
        yaw_rad,
        printable(str(keys.get("udp_profile_imu", "LEGACY")), 40),
        int(serial) if (serial := str(keys.get("prod_sn", ""))).isdecimal() else 0,
    )
