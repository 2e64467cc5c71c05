"""Runs every kernel once, on a made-up sky and room, so that none compiles while driving."""

from dataclasses import replace

import numpy as np

from daemon.jobs import Fuser
from daemon.synchronizer import MARK_NS, Work
from drivers.framing import rtcm_crc
from drivers.lidar.points import BLOCKS, LASERS, NOMINAL_DEG, PACKET_BYTES, Calibration, Turn
from fusion.arrays import Array
from fusion.frames import ecef, ecef_from_enu, gravity_ecef
from fusion.gnss.orbits import Orbits, satellite_state
from fusion.gnss.signals import BAND_COUNT, SIGNAL, WAVELENGTH_M
from fusion.gpstime import SECOND, WEEK
from fusion.kalman import CORE
from fusion.measurements import BaseEpoch, Ephemeris, Epoch, ImuBatch, Mark, Station
from fusion.predictor import Predictor, Snapshot
from fusion.settings import Settings
from fusion.solution import Solution, Status

_START_NS = 2400 * WEEK
_PLACE = ecef(0.0, 0.0, 0.0)


def _imu(first_ns: int, count: int) -> ImuBatch:
    motion = np.zeros((count, 6))
    motion[:, 2] = np.linalg.norm(gravity_ecef(_PLACE)) + 1e-4 * (-1) ** np.arange(count)
    return ImuBatch(first_ns + np.arange(count) * (SECOND // 100), motion)


def _signals(orbits: Array, time_ns: int) -> Array:
    rows = []
    for satellite in np.flatnonzero(orbits["valid"]).tolist():
        distance = float(
            np.linalg.norm(satellite_state(orbits, satellite, time_ns, -0.07)[:3] - _PLACE)
        )
        for key in (satellite * BAND_COUNT, satellite * BAND_COUNT + 1):
            rows.append(
                (key, ord("C"), 0, distance, distance / WAVELENGTH_M[key], np.nan, 45.0, np.nan)
            )
    return np.array(rows, SIGNAL)


def _turn(start_ns: int) -> Turn:
    """A flat floor two metres down, between two long walls."""
    cdeg = np.arange(75 * BLOCKS * 2).reshape(75, BLOCKS, 2, 1) * 20
    elevation = np.radians(NOMINAL_DEG)
    to_wall = 15 / np.maximum(np.abs(np.sin(np.radians(cdeg / 100))) * np.cos(elevation), 0.1)
    counts = (np.minimum(to_wall, 2 / np.maximum(-np.sin(elevation), 0.01)) / 0.005).astype(int)
    blocks = np.zeros((75, BLOCKS, 100), np.uint8)
    blocks[..., 0], blocks[..., 1] = 0xFF, 0xEE
    blocks[..., 2], blocks[..., 3] = divmod(cdeg[:, :, 0, 0], 256)
    blocks[..., 4::3], blocks[..., 5::3] = divmod(counts.reshape(75, BLOCKS, 2 * LASERS), 256)
    packets = np.zeros((75, PACKET_BYTES), np.uint8)
    packets[:, 42:1242] = blocks.reshape(75, -1)
    return Turn(
        start_ns, start_ns + MARK_NS, packets.tobytes(), np.arange(75) * 1332e-6, Calibration()
    )


def warm_up_fusion() -> None:
    fuser, orbits = Fuser(Settings()), Orbits()
    x, y, z = _PLACE.tolist()
    job: list[Work] = [Station(0, (x, y, z)), _imu(_START_NS - SECOND, 800)]
    for prn in range(1, 13):
        kepler = (5153.0, 0.0, 0.35 * (prn % 4 - 1.5), 0.0, 0.0, 0.6 * (prn % 3 - 1), 0.0, 1.5)
        job.append(ephemeris := Ephemeris(prn, _START_NS, _START_NS, *kepler, *[0.0] * 11))  # type: ignore[arg-type]
        orbits.add(ephemeris)
    for time_ns in range(_START_NS, _START_NS + 4 * SECOND, SECOND):
        signals = _signals(orbits.at(time_ns), time_ns)
        job += [BaseEpoch(time_ns, signals), Epoch(time_ns, signals)]
    fuser.run(job)
    fuser.estimator.particles.warm_up()
    if navigator := fuser.estimator.navigator:
        navigator.gain_attitude(ecef_from_enu(_PLACE), np.eye(3) * 1e-6, None)
    turns = [_turn(time_ns + k * MARK_NS) for k in range(3)]
    fuser.run([*turns, Mark(time_ns + SECOND // 2), Mark(time_ns + SECOND, report=True)])
    if lidar := fuser.estimator.lidar:
        lidar.clear()


def warm_up_outputs() -> None:
    """The few kernels that run outside the worker."""
    rtcm_crc(b"\0")
    predictor, zero, eye = Predictor(settings := Settings(), np.zeros(3)), np.zeros(3), np.eye(3)
    solution = Solution(_START_NS, _PLACE, zero, eye, Status.SINGLE, settings.mode, 0)
    state = np.r_[_PLACE, np.zeros(CORE - 3)]
    snapshot = Snapshot(
        _START_NS, state, np.eye(CORE), None, solution, zero, eye, 1.0, settings.mode, 0
    )
    predictor.add(_imu(_START_NS, 10))
    predictor.correct(replace(snapshot, ecef_from_body=ecef_from_enu(_PLACE)))
    predictor.pose(_START_NS + MARK_NS)
