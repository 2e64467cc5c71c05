"""Runs every kernel once, on a made-up sky and room, so that none compiles while driving."""

from dataclasses import replace

import numpy as np

from planefix.daemon.pipeline.jobs import Fuser
from planefix.daemon.pipeline.synchronizer import FILTER_TICK_NS
from planefix.drivers.receivers.stream import warm_up_framing
from planefix.drivers.registry import LIDARS
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.aiding.non_holonomic import non_holonomic_model
from planefix.fusion.aiding.satellites.ambiguity.partial_fixing import largest_valid_subset
from planefix.fusion.aiding.satellites.source import Satellites
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef, ecef_from_enu, gravity_ecef, skew
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.common.signals import NOMINAL_WAVELENGTH_M, SIGNAL, SLIP, signal_key
from planefix.fusion.filter.navigator import Alignment
from planefix.fusion.filter.states import CORE
from planefix.fusion.integrity.bank import GNSS, INERTIAL
from planefix.fusion.integrity.shift_odds import shifted_log_likelihoods
from planefix.fusion.measurements import (
    BaseEpoch,
    Ephemeris,
    Epoch,
    FilterTick,
    ImuBatch,
    Measurement,
    Station,
)
from planefix.fusion.predictor import Predictor
from planefix.fusion.sensors.gnss.orbits import Orbits, satellite_state
from planefix.fusion.sensors.lidar.image import organise
from planefix.fusion.settings import Settings
from planefix.fusion.solution import Snapshot, Solution, Status

_START_NS = 2400 * WEEK  # any time will do
_PLACE = ecef(0.0, 0.0, 0.0)


def _imu(first_ns: int, count: int) -> ImuBatch:
    motion = np.zeros((count, 6))
    motion[:, 2] = np.linalg.norm(gravity_ecef(_PLACE)) + 1e-4 * (-1) ** np.arange(count)
    return ImuBatch(first_ns + np.arange(count) * (SECOND // 100), motion)


def _signals(orbits: Array, time_ns: int, clock_m: float) -> Array:
    rows = []
    for satellite in np.flatnonzero(orbits["valid"]).tolist():
        distance = clock_m + float(
            np.linalg.norm(satellite_state(orbits, satellite, time_ns, -0.07)[:3] - _PLACE)
        )
        for key in (signal_key(satellite, 0), signal_key(satellite, 1)):
            length = NOMINAL_WAVELENGTH_M[key]
            rows.append((key, ord("C"), 0, length, distance, distance / length, 1.0, 45, np.nan))
    return np.array(rows, SIGNAL)


def warm_up_fusion(scans: bool = True, clouds: bool = True) -> None:
    """The worker's kernels. A LiDAR's are needed only for `scans`, and some only for `clouds`."""
    fuser, orbits = (
        Fuser(Settings(check_base=False, every_scan=True)),
        Orbits(),
    )  # this sky has no atmosphere
    x, y, z = _PLACE.tolist()
    job: list[Measurement] = [Station(0, (x, y, z)), _imu(_START_NS - SECOND, 1000)]
    for prn in range(1, 13):
        kepler = (5153.0, 0.0, 0.35 * (prn % 4 - 1.5), 0.0, 0.0, 0.6 * (prn % 3 - 1), 0.0, 1.5)
        job.append(ephemeris := Ephemeris(prn, _START_NS, _START_NS, *kepler, *[0.0] * 11))
        orbits.add(ephemeris)
    for time_ns in range(_START_NS, _START_NS + 6 * SECOND, SECOND):
        base, rover = (_signals(orbits.at(time_ns), time_ns, clock_m) for clock_m in (0.0, 1.0))
        job += [BaseEpoch(time_ns, base), Epoch(time_ns, rover)]
    rover["flags"][:8] = SLIP  # once the integers are held, this gives the particles work
    fuser.run(job)
    estimator = fuser.estimator
    estimator.source(Satellites).particles.warm_up()
    largest_valid_subset(np.zeros(4), [np.eye(4)], np.arange(4), True, np.full(4, -1))  # too weak
    skew(_PLACE)
    shifted_log_likelihoods(np.eye(3), np.eye(3), np.zeros(3), np.ones(3), np.zeros(3, np.int64))
    if bank := estimator.bank:
        alignment = Alignment(ecef_from_enu(_PLACE), np.eye(3) * 1e-6)
        bank.put(INERTIAL, bank.filters[GNSS].aligned(alignment))
        non_holonomic_model(bank.primary.navigator)
    if scans:
        _warm_up_scans(fuser, time_ns, clouds)
    fuser.run([FilterTick(time_ns + SECOND // 2), FilterTick(time_ns + SECOND, report=True)])
    # The atmosphere has states only with a distant base.
    Fuser(fuser.estimator.settings).run([Station(0, (x, y, z + 5e3)), *job[1:]])


def _warm_up_scans(fuser: Fuser, start_ns: int, clouds: bool) -> None:
    source = fuser.estimator.source(Lidar)
    source.mounting_check.warm_up()
    turns = [kind.example(start_ns + k * FILTER_TICK_NS) for k, kind in enumerate(LIDARS * 4)]
    fuser.run([*turns])
    for beam in ((cloud := turns[0].cloud()).beam, None) if clouds else ():
        organise(cloud._replace(beam=beam))
    if lidar := fuser.estimator.own_states(source):
        lidar.clear()


def warm_up_outputs() -> None:
    """The few kernels that run outside the worker."""
    warm_up_framing()
    predictor, zero, eye = Predictor(settings := Settings(), np.zeros(3)), np.zeros(3), np.eye(3)
    solution = Solution(_START_NS, _PLACE, zero, eye, Status.SINGLE, settings.mode, 0)
    state = np.r_[_PLACE, np.zeros(CORE - 3)]
    snapshot = Snapshot(
        _START_NS, state, np.eye(CORE), None, solution, zero, eye, 1.0, settings.mode, 0
    )
    predictor.add(_imu(_START_NS, 10))
    predictor.correct(replace(snapshot, ecef_from_body=ecef_from_enu(_PLACE)))
    predictor.pose(_START_NS + FILTER_TICK_NS)
