"""MAVLink GPS_INPUT, which unlike NMEA gives ArduPilot accuracy and vertical speed."""

import math

from planefix.drivers.common.errors import InputError, install_line
from planefix.drivers.outputs.local import usable
from planefix.drivers.outputs.nmea import Context, NmeaOptions
from planefix.fusion.common.gpstime import MILLISECOND, WEEK
from planefix.fusion.predictor import Pose
from planefix.fusion.solution import Status

_FIX_TYPE = {Status.FIXED: 6, Status.CONVERGED: 6, Status.FLOAT: 5, Status.SINGLE: 3}
# MAVLink has no type for dead reckoning. A plain 3D fix with its true accuracy says the same.
_COASTING_FIX_TYPE = {0: 1, 1: 3, 2: 4, 5: 5, 6: 3}
_NO_FIX = 1  # GPS_FIX_TYPE_NO_FIX
_IGNORE_HDOP = 2  # a bit of GPS_INPUT_IGNORE_FLAGS
_IGNORE_VDOP = 4  # likewise
_IGNORE_ALL = 255  # every such bit
_GPS_COMPONENT = 220  # MAV_COMP_ID_GPS


class GpsInputEncoder:
    def __init__(self, options: NmeaOptions) -> None:
        try:
            from pymavlink.dialects.v20 import common
        except ImportError:
            raise InputError(
                f"the mavlink output needs pymavlink: {install_line('mavlink')}"
            ) from None
        self._link, self._options = common.MAVLink(None, options.system_id, _GPS_COMPONENT), options

    def encode(self, pose: Pose, context: Context) -> bytes:
        week, of_week_ns = divmod(pose.time_ns, WEEK)
        unix_us = context.leap.to_unix_ns(pose.time_ns) // 1000 if pose.time_ns else 0
        fix_type = _FIX_TYPE.get(pose.status, _COASTING_FIX_TYPE[self._options.coasting_quality])
        local = usable(pose, self._options.coasting_limit_m) if fix_type != _NO_FIX else None
        ignore = _IGNORE_ALL
        values: list[float] = [0] * 13
        if local is not None:
            east, north, up = local.velocity_enu
            variances, has_hdop = local.covariance_enu.diagonal(), context.hdop < 99
            ignore = _IGNORE_VDOP | _IGNORE_HDOP * (not has_hdop)
            values = [
                round(local.latitude_deg * 1e7),
                round(local.longitude_deg * 1e7),
                local.height_m - context.undulation_m,
                context.hdop if has_hdop else 65535,
                65535,
                north,
                east,
                -up,
                math.sqrt(pose.velocity_covariance.trace()),
                math.sqrt(variances[0] + variances[1]),
                math.sqrt(variances[2]),
                min(pose.satellites, 255),
                # Zero means "no heading", so north is 36000.
                0 if local.heading_deg is None else round(local.heading_deg * 100) or 36000,
            ]
        message = self._link.gps_input_encode(
            unix_us,
            self._options.gps_id,
            ignore,
            of_week_ns // MILLISECOND,
            week,
            fix_type if local else _NO_FIX,
            *values,
        )
        data = bytes(message.pack(self._link))
        self._link.seq = (self._link.seq + 1) % 256
        return data
