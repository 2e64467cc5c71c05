"""One record of the store as bytes: a header with a checksum, a line of JSON, then any patches."""

import dataclasses
import json
import struct
import zlib
from typing import Any, NamedTuple

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import SATELLITE_COUNT
from planefix.fusion.measurements import Broadcast, Ephemeris, GlonassEphemeris, Klobuchar
from planefix.fusion.memory.calibration import IMU_GROUP, STORED_STATES
from planefix.fusion.memory.records import (
    BaseSite,
    MapTile,
    PoseWithdrawn,
    Record,
    StartPose,
    StoredCalibration,
    StoredScan,
    StoreOpened,
)
from planefix.fusion.memory.tiles import MAPPED, TILE_M
from planefix.fusion.sensors.lidar.patches import PATCH, Kind

FORMAT_VERSION = 1
MAX_RECORD_BYTES = 1 << 20  # eight times the largest tile
_MAGIC = b"planefix"
_HEADER = struct.Struct("<8sHHII")  # magic, version, its complement, the body's length and CRC-32
_ROW = np.dtype(
    [
        ("centre_m", "<f4", 3),  # from the tile's corner
        ("normal", "<i2", 3),
        ("half_length_dm", "u1"),
        ("kind", "u1"),
        ("sigma_mm", "u1"),
        ("log_odds_tenths", "i1"),
        ("seen_from_dm", "<i2", 3),  # from the centre
        ("looked_s", "<u4"),
    ]
)
_UNIT = 32767  # a normal's length
_NAVIGATION = {"kepler": Ephemeris, "glonass": GlonassEphemeris, "klobuchar": Klobuchar}


class Navigation(NamedTuple):
    messages: tuple[Broadcast | Klobuchar, ...]


class MapOrigin(NamedTuple):
    """The first position, which is the origin of ROS's `map` unless the config gives one."""

    latitude_deg: float
    longitude_deg: float
    height_m: float


Stored = Record | Navigation | MapOrigin | StoreOpened


class NewerError(ValueError):
    """A later release wrote it."""


class Decoded(NamedTuple):
    record: Stored
    mounting: object  # as the config gave it, if the record depends on it


def encode(record: Stored, mounting: object = None) -> bytes:
    fields, rows = _fields(record)
    if isinstance(record, StartPose | StoredCalibration):
        fields["mounting"] = mounting
    body = json.dumps(fields, default=np.ndarray.tolist).encode() + b"\n" + rows
    return (
        _HEADER.pack(_MAGIC, FORMAT_VERSION, FORMAT_VERSION ^ 0xFFFF, len(body), zlib.crc32(body))
        + body
    )


def decode(data: bytes) -> Decoded:
    """Raises ValueError with the cause."""
    if len(data) < _HEADER.size or not data.startswith(_MAGIC):
        raise ValueError("it has no header")
    (_, version, complement, size, checksum), body = _HEADER.unpack_from(data), data[_HEADER.size :]
    if version ^ complement == 0xFFFF and version > FORMAT_VERSION:
        raise NewerError(
            f"its format is version {version}, and this release reads {FORMAT_VERSION}"
        )
    if len(body) != size:
        raise ValueError("it is cut short" if len(body) < size else "it is too long")
    if zlib.crc32(body) != checksum or (version, complement) != (1, 0xFFFE):
        raise ValueError("its checksum is wrong")
    text, _, rows = body.partition(b"\n")
    try:
        fields = json.loads(text)
        return Decoded(_record(fields, np.frombuffer(rows, _ROW)), fields.get("mounting"))
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError, RecursionError):
        raise ValueError("its values are not those of a record") from None


def _fields(record: Stored) -> tuple[dict[str, Any], bytes]:
    match record:
        case StoreOpened():
            return {"record": "opened", "with_map": record.with_map}, b""
        case MapOrigin():
            return {"record": "origin", "place": record}, b""
        case PoseWithdrawn():
            return {"record": "no_pose"}, b""
        case StoredCalibration():
            return {"record": "calibration", **dataclasses.asdict(record)}, b""
        case StartPose():
            fields = dataclasses.asdict(record)
            rows = _packed(fields["scan"].pop("patches_lidar"), np.zeros(3)) if record.scan else b""
            return {"record": "pose", **fields}, rows
        case MapTile():
            fields = {"record": "tile", "key": record.key, "base": record.base}
            return fields, _packed(record.patches, np.array(record.key) * TILE_M)
    names = {kind: name for name, kind in _NAVIGATION.items()}
    messages = [[names[type(item)], dataclasses.asdict(item)] for item in record.messages]
    return {"record": "navigation", "messages": messages}, b""


def _record(fields: dict[str, Any], rows: Array) -> Stored:
    match fields["record"]:
        case "opened":
            return StoreOpened(bool(fields["with_map"]))
        case "origin" if abs(fields["place"][0]) <= 90:
            return MapOrigin(*_array(fields["place"], 3).tolist())
        case "no_pose":
            return PoseWithdrawn()
        case "calibration" if (size := len(fields["state"])) in (IMU_GROUP, len(STORED_STATES)):
            covariance = _covariance(fields["covariance"], size)
            return StoredCalibration(
                _array(fields["state"], size), covariance, int(fields["time_ns"])
            )
        case "pose":
            return StartPose(
                _array(fields["point_xyz_m"], 3),
                _array(fields["position_ecef"], 3),
                _covariance(fields["position_covariance"], 3),
                _array(fields["ecef_from_body"], 3, 3),
                _covariance(fields["attitude_covariance"], 3),
                bool(fields["has_tilt"]),
                _scan(fields["scan"], rows) if fields["scan"] else None,
                int(fields["time_ns"]),
            )
        case "tile":
            (x, y, z), base = map(int, fields["key"]), fields["base"]
            site = base and BaseSite(int(base[0]), tuple(_array(base[1], 3).tolist()))
            return MapTile((x, y, z), _unpacked(rows, np.array([x, y, z]) * TILE_M), site or None)
        case "navigation":
            return Navigation(tuple(_message(*pair) for pair in fields["messages"]))
    raise ValueError


def _scan(fields: dict[str, Any], rows: Array) -> StoredScan:
    patches = _unpacked(rows, np.zeros(3))[list(PATCH.names or ())].astype(PATCH)
    covariance = _covariance(fields["attitude_covariance"], 3)
    return StoredScan(patches, _array(fields["ecef_from_lidar"], 3, 3), covariance)


def _message(name: str, fields: dict[str, Any]) -> Broadcast | Klobuchar:
    values = {key: tuple(own) if isinstance(own, list) else own for key, own in fields.items()}
    message: Broadcast | Klobuchar = _NAVIGATION[name](**values)
    if isinstance(message, Broadcast) and not 0 <= message.satellite < SATELLITE_COUNT:
        raise ValueError
    return message


def _array(values: object, *shape: int) -> Array:
    array = np.array(values, np.float64).reshape(shape)
    if not np.isfinite(array).all():
        raise ValueError
    return array


def _covariance(values: object, size: int) -> Array:
    if np.linalg.eigvalsh(covariance := _array(values, size, size))[0] < -1e-12:
        raise ValueError
    return covariance


def _packed(patches: Array, corner: Array) -> bytes:
    rows = np.zeros(len(patches), _ROW)
    rows["centre_m"], rows["kind"] = patches["centre"] - corner, patches["kind"]
    rows["normal"] = np.rint(patches["normal"] * _UNIT)
    rows["half_length_dm"] = np.rint(patches["half_length_m"] * 10)
    if patches.dtype == MAPPED:
        rows["sigma_mm"] = np.ceil(np.minimum(patches["sigma_m"] * 1000 - 1e-6, 255))
        rows["log_odds_tenths"] = np.rint(patches["log_odds"] * 10)
        rows["seen_from_dm"] = np.rint((patches["seen_from"] - patches["centre"]) * 10)
        rows["looked_s"] = patches["looked_ns"] // SECOND
    return rows.tobytes()


def _unpacked(rows: Array, corner: Array) -> Array:
    patches, lengths = np.zeros(len(rows), MAPPED), np.linalg.norm(rows["normal"] / _UNIT, axis=1)
    sound = np.isfinite(rows["centre_m"]).all() and np.all(np.abs(lengths - 1) < 1e-3)
    if not sound or np.any(rows["kind"] >= len(Kind)):
        raise ValueError
    patches["centre"], patches["kind"] = rows["centre_m"] + corner, rows["kind"]
    patches["normal"] = rows["normal"] / _UNIT / lengths[:, None]
    patches["half_length_m"], patches["sigma_m"] = (
        rows["half_length_dm"] / 10,
        rows["sigma_mm"] / 1e3,
    )
    patches["log_odds"] = rows["log_odds_tenths"] / 10
    patches["seen_from"] = patches["centre"] + rows["seen_from_dm"] / 10
    patches["looked_ns"] = rows["looked_s"].astype(np.int64) * SECOND
    return patches
