"""What a state folder holds, as figures and as a plan. It is only read, and may be in use."""

import math
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from planefix.analysis.summary import Summary
from planefix.drivers.common.errors import InputError
from planefix.drivers.containers.state import folder as store
from planefix.drivers.containers.state.records import FORMAT_VERSION, MapOrigin, Navigation, Stored
from planefix.fusion.common import gpstime
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef_from_enu, geodetic
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    CORE,
    IMU_ANGLES,
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
)
from planefix.fusion.memory.calibration import IMU_GROUP, STORED_STATES
from planefix.fusion.memory.records import MapTile, StartPose, StoredCalibration
from planefix.fusion.memory.tiles import MAPPED, TILE_M, USABLE_LOG_ODDS, tile_of
from planefix.fusion.sensors.lidar.patches import Kind
from planefix.fusion.solution import error_bound_m

_MOST_DRAWN = 30_000  # patches; more would make a page slow
_MOST_BASES = 5  # that are listed, since a network makes a new one for each drive


def _records(folder: Path, names: list[str], notes: dict[str, None]) -> Iterator[Stored]:
    for name in names:
        try:
            yield store.read_record(folder, name)[1].record
        except (OSError, ValueError) as error:
            notes[f"{name} cannot be used: {getattr(error, 'strerror', None) or error}"] = None


def describe_state(folder: Path) -> Summary:
    summary, kinds, bases = Summary("planefix state"), Counter[str](), Counter[str]()
    details = summary.details
    details |= {"format": FORMAT_VERSION, "bytes": store.size_bytes(folder)}
    details["pose"], sigmas_m = "none is stored", []
    for record in _records(folder, store.record_names(folder), summary.notes):
        if isinstance(record, StartPose):
            details["pose"] = _pose(record)
        elif isinstance(record, StoredCalibration):
            details["calibration"] = _calibration(record)
        elif isinstance(record, MapOrigin):
            details["map_origin"] = record._asdict()
        elif isinstance(record, Navigation):
            summary.add(record.messages)
        elif isinstance(record, MapTile) and len(patches := record.patches):
            summary.note_times("tiles", [int(patches["looked_ns"].max())], steady=False)
            kinds.update(f"{Kind(kind).name.lower()}s" for kind in patches["kind"].tolist())
            sigmas_m.append(float(np.median(patches["sigma_m"])))
            if base := record.base:
                bases[
                    f"{base.identifier} at {' '.join(f'{m:.3f}' for m in base.position_ecef)}"
                ] += 1
    if kinds:
        details["patches"] = dict(sorted(kinds.items()))
        details["median_sigma_m"] = round(float(np.median(sigmas_m)), 3)
        details["bases"] = [name for name, _ in bases.most_common(_MOST_BASES)]
    details["set_aside"] = sorted(path.name for path in folder.rglob(f"*{store.ASIDE}*"))
    return summary


def _pose(pose: StartPose) -> dict[str, Any]:
    latitude, longitude, height_m = geodetic(pose.position_ecef)
    east, north, _ = pose.ecef_from_body[:, 0] @ ecef_from_enu(pose.position_ecef)
    return {
        "time_gps": gpstime.to_calendar(min(max(pose.time_ns, 0), 1 << 62)).isoformat(
            " ", "seconds"
        ),
        "latitude_deg": round(math.degrees(latitude), 8),
        "longitude_deg": round(math.degrees(longitude), 8),
        "height_m": round(height_m, 3),
        "heading_deg": round(math.degrees(math.atan2(east, north)) % 360, 2),
        "error_bound_m": round(error_bound_m(pose.position_covariance), 3),
        "scan_patches": len(pose.scan.patches_lidar) if pose.scan else 0,
    }


def _calibration(record: StoredCalibration) -> dict[str, Any]:
    """Each is the estimate less the config's value."""
    state = np.zeros(CORE)
    state[STORED_STATES[: len(record.state)]] = record.state
    found = {
        "antenna_m": state[ANTENNA_LEVER].round(3).tolist(),
        "imu_pitch_yaw_deg": np.degrees(state[IMU_ANGLES]).round(2).tolist(),
        "imu_delay_s": round(float(state[IMU_DELAY]), 4),
    }
    if len(record.state) > IMU_GROUP:
        found["lidar_angles_deg"] = np.degrees(state[LIDAR_ANGLES]).round(2).tolist()
        found["lidar_delay_s"] = round(float(state[LIDAR_DELAY]), 4)
    return found


def require_state(folder: Path) -> None:
    if not store.is_store(folder):
        raise InputError(f"{folder}: is not a planefix state folder")


def plan_near(folder: Path, track_ecef: Array) -> tuple[Array, Array]:
    """The usable map in the tiles along this track: walls' ends (n, 2, 3), and poles and edges (m, 3)."""
    steps = np.stack(np.meshgrid(*[[-TILE_M / 2, TILE_M / 2]] * 3), -1).reshape(-1, 3)
    keys = sorted({tile_of(place + step) for place in track_ecef for step in steps})
    tiles = _records(folder, [store.tile_name(key) for key in keys], {})
    patches = np.concatenate(
        [np.empty(0, MAPPED), *(t.patches for t in tiles if isinstance(t, MapTile))]
    )
    patches = patches[(patches["log_odds"] > USABLE_LOG_ODDS) & (patches["kind"] != Kind.ROAD)]
    patches = patches[:: len(patches) // _MOST_DRAWN + 1]
    walls = patches[patches["kind"] == Kind.WALL]
    up = walls["centre"] / np.linalg.norm(walls["centre"], axis=1)[:, None]
    along = np.cross(up, walls["normal"]).reshape(-1, 3) * walls["half_length_m"][:, None]
    ends = np.stack([walls["centre"] - along, walls["centre"] + along], axis=1)
    return ends, patches["centre"][patches["kind"] != Kind.WALL]
