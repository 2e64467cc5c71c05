"""The files that a reference track can come from."""

import math
import re
from pathlib import Path

import numpy as np

from planefix.daemon.files.kinds import FileKind, kind_of
from planefix.drivers.common.clock import from_unix_ns
from planefix.drivers.common.decoder import Context
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.bag.bag import Bag
from planefix.drivers.containers.files import open_input, plain_bytes
from planefix.drivers.containers.table import Skipped, read_columns
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef, ecef_from_enu
from planefix.fusion.common.gpstime import SECOND, WEEK

_FIX = "sensor_msgs/msg/NavSatFix"
_OWN_FIX = "/planefix/fix"
_TUM_ROW = re.compile(rb"^ *\d[-+\d.e]*([ \t]+[-+\d.e]+){7}\s*$", re.MULTILINE | re.IGNORECASE)
_TUM_ORIGIN = re.compile(rb"# east, north and up from ECEF" + rb" (-?\d+\.\d+)" * 3)
_X_COLUMN = re.compile(rb"(?<![\w-])x(?![\w-])", re.IGNORECASE)


def _of_week(unix_s: Array) -> Array:
    usable = np.nan_to_num(np.clip(unix_s, 0, 4e9)).tolist()
    return np.array([from_unix_ns(round(second * SECOND)) % WEEK / SECOND for second in usable])


def _from_geodetic(path: Path, table: Array) -> Array:
    if np.any(np.abs(table[:, 1]) > 90):
        raise InputError(f"{path}: a latitude must be in degrees, from -90 to 90")
    places = [ecef(math.radians(lat), math.radians(lon), up) for _, lat, lon, up in table.tolist()]
    return np.column_stack([table[:, 0], np.reshape(places, (-1, 3))])


def _from_bag(path: Path) -> Array:
    topics = (bag := Bag(path)).topics(_FIX)
    others = [topic for topic in topics if topic != _OWN_FIX] or topics
    if len(others) != 1:
        raise InputError(f"{path}: a reference needs one NavSatFix topic, and it has {len(others)}")
    rows = [
        (stamp_ns / SECOND, fix.latitude, fix.longitude, fix.altitude)
        for stamp_ns, _, fix in bag.messages(others[0], _FIX, Context.unheeded())
        if fix.status.status >= 0
    ]
    table = np.reshape(rows, (-1, 4))
    return _from_geodetic(path, np.column_stack([_of_week(table[:, 0]), table[:, 1:]]))


def read_reference(path: Path, origin_ecef: Array | None, skipped: Skipped) -> Array:
    """Rows of GPS seconds of the week and ECEF. `origin_ecef` serves a TUM file that names none."""
    if kind_of(path) == FileKind.BAG:
        return _from_bag(path)
    with open_input(path) as file:
        head = plain_bytes(file.read(1 << 14))
    if b"x-ecef" in head:
        return read_columns(path, (2, 3, 4, 5), skipped)
    if b"latitude(deg)" in head and b"GPST" in head:
        return _from_geodetic(path, read_columns(path, (2, 3, 4, 5), skipped))
    if _TUM_ROW.search(head) and b"gps_tow" not in head.lower():
        named = _TUM_ORIGIN.search(head)
        if (origin := np.array(named.groups(), float) if named else origin_ecef) is None:
            raise InputError(
                f"{path}: a TUM file needs --origin, the place that it counts east, north and up from"
            )
        table = read_columns(path, (1, 2, 3, 4), skipped)
        return np.column_stack(
            [_of_week(table[:, 0]), origin + table[:, 1:] @ ecef_from_enu(origin).T]
        )
    if b"latitude" in head.lower() and not _X_COLUMN.search(head):
        unit = b"latitude_deg" in head.lower()
        names = (
            ("latitude_deg", "longitude_deg", "height_m")
            if unit
            else ("latitude", "longitude", "height")
        )
        return _from_geodetic(path, read_columns(path, ("gps_tow", *names), skipped))
    return read_columns(path, ("gps_tow", "x", "y", "z"), skipped)
