"""The pose as JSON with a schema, which Foxglove can map and plot. planefix never reads it back."""

import json
import math

import numpy as np

from planefix.drivers.outputs.local import to_local
from planefix.drivers.outputs.pose_reader import STATUSES, PoseReader
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gpstime import SECOND

TOPIC, SCHEMA_NAME = "location", "foxglove.LocationFix"
_PERIOD_NS = SECOND // 10  # 10 Hz is enough for a map
_KNOWN_COVARIANCE = 3  # the schema's code for a full covariance
_UPPER = [[0, 1, 2], [1, 3, 4], [2, 4, 5]]
_NUMBERS = """latitude longitude altitude east_mps north_mps up_mps heading_deg error_bound_m
    gps_time_s""".split()
_INTEGERS = "position_covariance_type status_code satellites resets".split()
_PROPERTIES = {
    "timestamp": {
        "type": "object",
        "properties": {"sec": {"type": "integer"}, "nsec": {"type": "integer"}},
    },
    "position_covariance": {"type": "array", "items": {"type": "number"}},
    **{name: {"type": "string"} for name in ("frame_id", "status", "mode")},
    **{name: {"type": "number"} for name in _NUMBERS},
    **{name: {"type": "integer"} for name in _INTEGERS},
}
SCHEMA = json.dumps({"title": SCHEMA_NAME, "type": "object", "properties": _PROPERTIES}).encode()


def _nose(w: float, x: float, y: float, z: float) -> Array:
    """The first column of a quaternion's matrix."""
    return np.array([[1 - 2 * (y * y + z * z)], [2 * (x * y + w * z)], [2 * (x * z - w * y)]])


class Locations:
    def __init__(self) -> None:
        self._period = -1

    def encode(self, arrival_ns: int, data: bytes) -> bytes | None:
        """From a binary pose; None if it has no position, or this tenth of a second has had one."""
        if arrival_ns // _PERIOD_NS == self._period or not (poses := PoseReader().feed(data)):
            return None
        pose, self._period = poses[-1], arrival_ns // _PERIOD_NS
        covariance, turn = (
            np.array(pose.position_covariance_m2)[_UPPER],
            pose.ecef_from_vehicle_wxyz,
        )
        if pose.status == "none" or not math.isfinite(
            covariance.sum() + sum(pose.velocity_ecef_mps)
        ):
            return None
        local = to_local(
            np.array(pose.position_ecef_m),
            np.array(pose.velocity_ecef_mps),
            covariance,
            None if turn is None else _nose(*turn),
        )
        numbers = local.latitude_deg, local.longitude_deg, local.height_m, *local.velocity_enu
        more = local.heading_deg, pose.error_bound_m, pose.time_ns / SECOND
        counts = _KNOWN_COVARIANCE, STATUSES.index(pose.status), pose.satellites, pose.resets
        fields = {
            "timestamp": dict(zip(("sec", "nsec"), divmod(arrival_ns, SECOND), strict=True)),
            "frame_id": "vehicle",
            "position_covariance": local.covariance_enu.ravel().tolist(),
            "status": pose.status,
            "mode": pose.mode,
            **dict(zip(_NUMBERS, (*numbers, *more), strict=True)),
            **dict(zip(_INTEGERS, counts, strict=True)),
        }
        return json.dumps({name: v for name, v in fields.items() if v is not None}).encode()
