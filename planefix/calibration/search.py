"""Pass after pass over a drive: gross mistakes first, then the filter's own estimates."""

import cmath
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from planefix.calibration import angles, imu, passes
from planefix.calibration.amendments import Amendments
from planefix.daemon.pipeline.playback import Playback
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import rotation
from planefix.fusion.faults import FusionFault
from planefix.fusion.filter.navigator import body_from_vehicle
from planefix.fusion.filter.states import (
    ANTENNA_LEVER,
    IMU_ANGLES,
    IMU_DELAY,
    LIDAR_ANGLES,
    LIDAR_DELAY,
)
from planefix.fusion.measurements import Measurement

_IMU_RPY, _LIDAR_RPY, _ANTENNA = (
    "mounting.imu.rpy_deg",
    "mounting.lidar.rpy_deg",
    "mounting.antenna.xyz",
)
_CAUTION = 2.0  # the filter's sigmas leave out what it does not model
_USEFUL_DEG = 0.1  # a LiDAR angle with a larger sigma is not shown by the drive
_USEFUL_S = 0.002  # likewise for a delay
_USEFUL_M = 0.05  # for a lever arm
_USEFUL_IMU_DEG = 1.0  # for an IMU angle
_USEFUL_IMU_S = 0.01  # and its delay
_FLOOR_DEG = 0.01  # the least sigma that is stated for an angle
_FLOOR_S = 0.0005  # for a delay
_FLOOR_M = 0.005  # and for a lever arm
_SIGMAS = 2.0  # a smaller change to the IMU or the antenna is not worth pasting
_LINEAR_RAD = math.radians(0.3)  # a larger correction is checked by another pass
_LINEAR_S = 0.005  # likewise
_LINEAR_M = 0.2  # likewise
_MOST_PASSES = 6  # over the drive, in case it does not settle
_CLOCK_S = 0.1  # a larger error against arrival times is corrected first
_ROAD_SHARE = 0.2  # of scans must show the road, or the LiDAR is not upright
_USEFUL_RANGE_M = 0.008  # a laser's correction that is less sure is no better than none
_TIMING = np.r_[IMU_DELAY, ANTENNA_LEVER]
_RANGE_UNITS_M = (0.005, 0.01)


@dataclass
class Calibration:
    found: Amendments
    fixed_s: int  # seconds of the drive that it rests on
    scans: int
    hidden: dict[str, list[str]]  # by sensor: what the drive cannot show


class Search:
    def __init__(
        self, source: Playback, found: Amendments, tell: Callable[[float], object]
    ) -> None:
        self._source, self._found, self._tell, self._passes = source, found, tell, 0
        self._given, self._timing_settles = found.config, True

    def _measurements(self) -> Iterator[Measurement]:
        source = self._source = self._source.reconfigured(self._found.config)
        self._passes += 1
        for item in source.measurements():
            self._tell(1 - 0.6 ** (self._passes - 1 + source.fraction))
            yield item

    def run(self, imu_from_table: bool) -> Calibration:
        found = self._found
        imu.amend(found, imu.gather(found.config, self._measurements()), imu_from_table)
        self._amend_lidar_clock()
        given = found.copy()
        first = seen = self._converge()
        best = self._found
        # The config's roll or pitch may be a quarter or a half turn out, so that no road is seen.
        for roll_deg in (0.0, 180.0):
            if not first.check.scans or (seen.check.road_share > _ROAD_SHARE and seen.lidar_s):
                break
            self._found = given.copy()
            self._found.set(_LIDAR_RPY, [roll_deg, 0.0, 0.0])
            if self._found.config != given.config:
                seen = self._converge()
        if not (seen.check.road_share > _ROAD_SHARE and seen.lidar_s):
            self._found, seen = best, first
        self._amend_lasers(seen)
        return Calibration(
            self._found, len(seen.lidar_s or seen.inertial_s), seen.check.scans, self._hidden(seen)
        )

    def _amend_lidar_clock(self) -> None:
        error_s = self._source.lidar_clock_error_s
        if error_s is not None and abs(error_s) > _CLOCK_S:
            self._found.set("lidar.time_offset_s", self._lidar_offset_s - error_s)

    @property
    def _lidar_offset_s(self) -> float:
        return self._found.config.lidar.time_offset_s if self._found.config.lidar else 0.0

    def _converge(self) -> passes.Pass:
        """At a steady speed the IMU's delay and the antenna's place stand in for each other, and each
        pass moves them further. If they do not settle, they are left as they were.
        """
        start, self._timing_settles = self._found.copy(), True
        seen = self._iterate()
        if not _timing_is_small(seen.state) and self._timing_moved(start):
            self._found, self._timing_settles = start, False
            seen = self._iterate()
        return seen

    def _timing_moved(self, start: Amendments) -> bool:
        old, new = start.config, self._found.config
        return (old.imu.time_offset_s, old.mounting.antenna) != (
            new.imu.time_offset_s,
            new.mounting.antenna,
        )

    def _iterate(self) -> passes.Pass:
        for _ in range(_MOST_PASSES):
            seen = passes.run(self._found.config, self._measurements())
            if not self._timing_settles:
                seen.forget(_TIMING)
            gross = self._amend_gross(seen)
            self._amend_lidar(seen, not gross)
            self._amend_inertial(seen)
            if not gross and _is_small(seen.state):
                break
        return seen

    def _amend_gross(self, seen: passes.Pass) -> bool:
        found, check, lidar = self._found, seen.check, self._found.config.lidar
        before = found.config
        if check.fault and check.fault.kind == FusionFault.LIDAR_SCALE:
            too_long = (abs(check.mistake) if abs(math.log(check.scale)) < 0.4 else check.scale) > 1
            unit_m = _RANGE_UNITS_M[not too_long]
            if lidar and lidar.range_unit_m and lidar.range_unit_m not in _RANGE_UNITS_M:
                unit_m = min(
                    _RANGE_UNITS_M, key=lambda u: abs(u - (lidar.range_unit_m or 0) / check.scale)
                )
            found.set("lidar.range_unit_m", unit_m)
        elif check.fault and check.fault.kind == FusionFault.LIDAR_LATE:
            found.set("lidar.time_offset_s", self._lidar_offset_s - check.lateness[0])
        elif not seen.lidar_s or check.fault:
            given = before.mounting.lidar.rpy_deg
            turned = angles.about_up(-cmath.phase(check.mistake)) @ angles.matrix(given)
            if angles.between_rad(turned, angles.matrix(given)) > math.radians(3):
                found.set(_LIDAR_RPY, angles.degrees(turned))
        return found.config != before

    def _amend_lidar(self, seen: passes.Pass, valid: bool) -> None:
        if not (valid and seen.lidar_s):
            return
        given = self._found.config.mounting.lidar.rpy_deg
        rpy = angles.degrees(rotation(seen.state[LIDAR_ANGLES]) @ angles.matrix(given), given)
        sigmas = self._lidar_sigmas_deg(seen)
        shown = (sigmas <= _USEFUL_DEG) | (np.abs(np.subtract(rpy, given)) > _SIGMAS * sigmas)
        if shown.any():
            self._found.set(
                _LIDAR_RPY, np.where(shown, rpy, given).tolist(), _doubts(sigmas, shown, "deg")
            )
        late_s, sigma_s = float(seen.state[LIDAR_DELAY]), _sigma(seen, LIDAR_DELAY, _FLOOR_S)
        if sigma_s <= _USEFUL_S or abs(late_s) > _SIGMAS * sigma_s:
            self._found.set(
                "lidar.time_offset_s", self._lidar_offset_s - late_s, f"+/- {sigma_s:.4f} s"
            )

    def _amend_lasers(self, seen: passes.Pass) -> None:
        """Both kinds or neither, since on the road one can stand in for the other."""
        lasers = seen.lasers.result()
        if lasers is None or np.median(lasers.sigmas[0]) > _USEFUL_RANGE_M:
            return
        for key, unit, scale, errors, sigmas in zip(
            ("lidar.range_corrections_m", "lidar.elevation_corrections_deg"),
            ("m", "deg"),
            (1.0, math.degrees(1)),
            *lasers,
            strict=True,
        ):
            doubt = f"+/- {scale * sigmas.max():.3f} {unit}"
            self._found.set(key, (-scale * errors).tolist(), doubt)

    def _lidar_sigmas_deg(self, seen: passes.Pass) -> Array:
        turn = angles.matrix(self._found.config.mounting.lidar.rpy_deg)
        sigmas = angles.sigmas_deg(turn, seen.covariance[LIDAR_ANGLES, LIDAR_ANGLES])
        return np.asarray(np.hypot(_CAUTION * sigmas, _FLOOR_DEG))

    def _amend_inertial(self, seen: passes.Pass) -> None:
        found, mounting = self._found, self._found.config.mounting
        late_s, sigma_s = float(seen.state[IMU_DELAY]), _sigma(seen, IMU_DELAY, _FLOOR_S)
        if abs(late_s) > _SIGMAS * sigma_s or (
            "imu.time_offset_s" in found and self._timing_settles
        ):
            found.set(
                "imu.time_offset_s", found.config.imu.time_offset_s - late_s, f"+/- {sigma_s:.4f} s"
            )
        lever, turn = mounting.antenna.xyz + seen.state[ANTENNA_LEVER] - mounting.imu.xyz, np.eye(3)
        sigmas_deg = np.degrees(_CAUTION * seen.sigma(IMU_ANGLES))
        if (np.degrees(np.abs(seen.state[IMU_ANGLES])) > _SIGMAS * sigmas_deg).any():
            # The LiDAR and the antenna were placed against the IMU, so they turn with it.
            turn, doubts = (
                body_from_vehicle(seen.state).T,
                "+/- {:.2f}, {:.2f} deg in the vehicle's pitch, yaw",
            )
            imu_deg, lidar_deg = mounting.imu.rpy_deg, mounting.lidar.rpy_deg
            found.set(
                _IMU_RPY,
                angles.degrees(turn @ angles.matrix(imu_deg), imu_deg),
                doubts.format(*sigmas_deg),
            )
            if seen.lidar_s and _LIDAR_RPY in found:
                found.revise(_LIDAR_RPY, angles.degrees(turn @ angles.matrix(lidar_deg), lidar_deg))
        xyz = turn @ lever + mounting.imu.xyz
        sigmas_m = np.hypot(_CAUTION * seen.sigma(ANTENNA_LEVER), _FLOOR_M)
        moved = np.abs(xyz - mounting.antenna.xyz) > _SIGMAS * sigmas_m
        if moved.any() or _ANTENNA in found:
            shown = moved | (sigmas_m <= _USEFUL_M)
            xyz = np.where(shown, xyz.round(3), mounting.antenna.xyz)
            found.set(_ANTENNA, xyz.tolist(), _doubts(sigmas_m, shown, "m"))

    def _hidden(self, seen: passes.Pass) -> dict[str, list[str]]:
        """What is too uncertain to be useful, unless it was found to be wrong by more than that."""
        given, now = self._given, self._found.config
        antenna = _CAUTION * seen.sigma(ANTENNA_LEVER) > _USEFUL_M
        antenna &= np.equal(given.mounting.antenna.xyz, now.mounting.antenna.xyz)
        lidar = [
            *(self._lidar_sigmas_deg(seen) > _USEFUL_DEG),
            _sigma(seen, LIDAR_DELAY, _FLOOR_S) > _USEFUL_S,
        ]
        unit = [
            *(np.degrees(_CAUTION * seen.sigma(IMU_ANGLES)) > _USEFUL_IMU_DEG),
            _sigma(seen, IMU_DELAY, _FLOOR_S) > _USEFUL_IMU_S
            and "imu.time_offset_s" not in self._found,
        ]
        groups = {
            "LiDAR": (("roll", "pitch", "yaw", "clock offset"), lidar),
            "IMU": (("pitch", "yaw", "clock offset"), unit),
            "antenna": (("x", "y", "z"), list(antenna)),
        }
        return {
            sensor: [name for name, bad in zip(names, hidden, strict=True) if bad]
            for sensor, (names, hidden) in groups.items()
        }


def _is_small(state: Array) -> bool:
    """So that another pass, linearised about its answer, would find the same."""
    return bool(
        np.abs(state[np.r_[IMU_ANGLES, LIDAR_ANGLES]]).max() < _LINEAR_RAD
        and abs(state[LIDAR_DELAY]) < _LINEAR_S
        and _timing_is_small(state)
    )


def _timing_is_small(state: Array) -> bool:
    return bool(
        abs(state[IMU_DELAY]) < _LINEAR_S and np.abs(state[ANTENNA_LEVER][:2]).max() < _LINEAR_M
    )


def _sigma(seen: passes.Pass, state: int, floor: float) -> float:
    return math.hypot(_CAUTION * float(seen.sigma(state)), floor)


def _doubts(sigmas: Array, shown: Array, unit: str) -> str:
    each = (
        f"{sigma:.3f}" if good else "unchanged" for sigma, good in zip(sigmas, shown, strict=True)
    )
    return f"+/- {', '.join(each)} {unit}"
