"""A constellation, and what receivers under it measure.

At roughness 1, reflections, weak signals and slips are at least as bad as in the UrbanNav drive
through Tsim Sha Tsui; docs/results.md compares the two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import lfilter
from scipy.special import ndtr

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import EARTH_RATE_RPS, LIGHT_MPS, ecef_from_enu, geodetic
from planefix.fusion.common.gpstime import BDS_LAG, SECOND
from planefix.fusion.common.signals import (
    EXACT_LOCK,
    HALF_CYCLE,
    L1_WAVELENGTH_M,
    NOMINAL_WAVELENGTH_M,
    SIGNAL,
    SYSTEMS,
    band_index,
    satellite_number,
    signal_key,
    system_of,
)
from planefix.fusion.measurements import Ephemeris
from planefix.fusion.sensors.gnss.orbits import ORBIT, orbit_record, satellite_state
from planefix.simulator.scenario import Scenario

CODES = {"G": ("1C", "2S"), "E": ("1C", "7Q"), "C": ("2I", "7I")}
_MASK_SINE = math.sin(math.radians(8))  # a receiver tracks a little below the estimator's mask
_SLIPS_PER_S = 0.14  # for each signal, as measured in Hong Kong
_UNREPORTED_SHARE = 0.05  # of cycle slips, which the receiver does not flag
_PHASE_LOCK_DBHZ = 32  # a weaker signal gives no phase


def make_ephemerides(
    scenario: Scenario, start_ns: int, random: np.random.Generator
) -> list[Ephemeris]:
    out = []
    for shell in scenario.constellation:
        lag_ns, period_ns = BDS_LAG * (shell.system == "C"), 3600 * SECOND
        toe_ns = (start_ns + period_ns // 2) // period_ns * period_ns + lag_ns
        node, count = random.uniform(0, math.tau), shell.planes * shell.per_plane
        for k in range(count):
            plane, slot = divmod(k, shell.per_plane)
            anomaly = math.tau * (slot / shell.per_plane + plane / count) + random.normal(0, 0.1)
            out.append(
                Ephemeris(
                    satellite=satellite_number(SYSTEMS.index(shell.system), shell.first_prn + k),
                    toe_ns=toe_ns,
                    toc_ns=toe_ns,
                    root_a=math.sqrt(shell.radius_km * 1e3),
                    e=random.uniform(0.001, 0.01),
                    m0=math.remainder(anomaly, math.tau),
                    node=math.remainder(node + math.tau * plane / shell.planes, math.tau),
                    node_rate=-8e-9,
                    i0=math.radians(shell.inclination_deg),
                    af0=random.normal(0, 1e-4),
                    af1=random.normal(0, 3e-12),
                    **dict.fromkeys(
                        "delta_n perigee i_rate cuc cus crc crs cic cis af2 group_delay_s".split(),
                        0.0,
                    ),  # type: ignore[arg-type]
                )
            )
    return out


def _drifting(random: np.random.Generator, count: int, keep: float) -> Array:
    """Unit noise that keeps this share of its value from one epoch to the next."""
    start = [keep * random.normal()]
    return np.asarray(
        lfilter([math.sqrt(1 - keep**2)], [1, -keep], random.normal(size=count), zi=start)[0]
    )


class Track(NamedTuple):
    """An antenna at each epoch."""

    seconds: Array
    position_ecef: Array
    velocity_ecef: Array


class Sky:
    def __init__(self, ephemerides: list[Ephemeris], start_ns: int, seconds: float) -> None:
        self._satellites = [ephemeris.satellite for ephemeris in ephemerides]
        table, knots = (
            np.array([orbit_record(e) for e in ephemerides], ORBIT),
            np.arange(-30.0, seconds + 40, 10),
        )
        self._orbits = [
            CubicSpline(knots, [satellite_state(table, i, start_ns, t) for t in knots])
            for i in range(len(table))
        ]

    def _sight(self, index: int, seconds: Array, position_ecef: Array) -> tuple[Array, Array]:
        """Range less the satellite's clock, and the direction."""
        flight_s = np.full(len(seconds), 0.08)
        for _ in range(3):
            x, y, z, clock_s = self._orbits[index](seconds - flight_s).T
            cos, sin = np.cos(EARTH_RATE_RPS * flight_s), np.sin(EARTH_RATE_RPS * flight_s)
            line = np.c_[x * cos + y * sin, y * cos - x * sin, z] - position_ecef
            flight_s = np.linalg.norm(line, axis=1) / LIGHT_MPS
        return LIGHT_MPS * (flight_s - clock_s), line / (LIGHT_MPS * flight_s[:, None])

    def observe(
        self,
        track: Track,
        sigmas_m: tuple[float, float],
        roughness: Array,
        hidden: Callable[[Array], Array],
        random: np.random.Generator,
    ) -> list[Array]:
        """SIGNAL rows for each epoch. `hidden` takes directions (epochs, satellites, 3)."""
        seconds, position_ecef, velocity_ecef = track
        ranges, sights = zip(
            *(self._sight(i, seconds, position_ecef) for i in range(len(self._orbits))), strict=True
        )
        blocked = hidden(np.stack(sights, axis=1))
        up = ecef_from_enu(position_ecef[0])[:, 2]
        heights_m = geodetic(position_ecef[0])[2] + (position_ecef - position_ecef[0]) @ up
        drift_mps = random.normal(0, 0.05)
        clock_m = (
            random.normal(0, 20)
            + drift_mps * seconds
            + np.cumsum(random.normal(0, 0.01, len(seconds)))
        )
        count, step_s = len(seconds), float(seconds[1] - seconds[0])
        speed, columns = np.linalg.norm(velocity_ecef, axis=1), []

        def drifting(memory_s: float) -> Array:
            return _drifting(random, count, math.exp(-step_s / memory_s))

        for index, satellite in enumerate(self._satellites):
            sine = sights[index] @ up
            if sine.max() < _MASK_SINE:
                continue
            later = self._sight(index, seconds + 0.002, position_ecef + 0.002 * velocity_ecef)[0]
            rate_mps = (later - ranges[index]) / 0.002 + drift_mps
            reflected = blocked[:, index] & (ndtr(drifting(5)) < 0.55 * np.minimum(roughness, 1.5))
            seen, sine = (
                (sine > _MASK_SINE) & (reflected | ~blocked[:, index]),
                np.maximum(sine, _MASK_SINE),
            )
            severity = drifting(8)
            path_m = (
                ranges[index] + clock_m + reflected * 14 * np.exp(1.25 * np.clip(severity, -2, 2))
            )
            path_m += 2.4 * np.exp(-heights_m / 7500) / np.sqrt(sine**2 + 0.002)
            spread, system = np.sqrt(1 + sine**-2), SYSTEMS[system_of(satellite)]
            for code in CODES[system]:
                digit, letter = code[0], code[1]
                key = signal_key(satellite, band_index(system, digit) or 0)
                length = NOMINAL_WAVELENGTH_M[key]
                ionosphere_m = 1.5 * (length / L1_WAVELENGTH_M) ** 2 / np.sqrt(0.1 + 0.9 * sine**2)
                white, rows = random.normal(size=(4, count)), np.zeros(count, SIGNAL)
                rows["key"], rows["attribute"], rows["wavelength_m"] = key, ord(letter), length
                rows["cn0_dbhz"] = (
                    38 + 11 * sine + (0.5 + 1.5 * np.minimum(roughness, 1)) * white[3]
                )
                rows["cn0_dbhz"] -= reflected * np.clip(
                    15 + 3.5 * severity + 2 * drifting(2), 2, 22
                ) + 3 * np.minimum(roughness, 1)
                rows["code_m"] = path_m + ionosphere_m + sigmas_m[0] * spread * white[0]
                rows["code_m"] += 1.6 * roughness * drifting(10)
                phase_m = (
                    path_m
                    - ionosphere_m
                    + sigmas_m[1] * spread * white[1]
                    + 0.006 * roughness * drifting(3)
                )
                doppler_mps = rate_mps + (0.02 + 0.03 * sigmas_m[0]) * spread * white[2]
                rows["doppler_hz"] = -(doppler_mps + reflected * speed * 0.3 * drifting(2)) / length
                locked = seen & (rows["cn0_dbhz"] >= _PHASE_LOCK_DBHZ)
                rows["phase_cycles"] = phase_m / length
                _add_arcs(
                    rows, seconds, (locked, reflected), roughness * _SLIPS_PER_S * step_s, random
                )
                rows["code_m"][~seen] = np.nan
                columns.append(rows)
        return [epoch[np.isfinite(epoch["code_m"])] for epoch in np.stack(columns, axis=1)]


def _add_arcs(
    rows: Array,
    seconds: Array,
    tracking: tuple[Array, Array],
    chance: Array,
    random: np.random.Generator,
) -> None:
    """Ambiguities, lock times and half cycles, starting anew at each loss of lock."""
    locked, reflected = tracking
    count, draw = len(rows), random.random(len(rows))
    starts = np.r_[True, ~locked[:-1] | (reflected[1:] != reflected[:-1])] | (draw < chance)
    first = np.maximum.accumulate(np.where(starts, np.arange(count), 0))
    rows["lock_s"] = (
        seconds - seconds[first] + np.where(first == 0, 300, (seconds[1] - seconds[0]) / 2)
    )
    unresolved = rows["lock_s"] < (random.uniform(0, 2.5, count) * (chance > 0))[first]
    unreported = np.cumsum((draw > 1 - _UNREPORTED_SHARE * chance) * random.choice([-1, 1], count))
    rows["phase_cycles"] += random.integers(-500, 500, count)[first] + unreported
    rows["phase_cycles"] += 0.5 * unresolved * random.integers(2, size=count)[first]
    rows["phase_cycles"][~locked] = np.nan
    rows["flags"] = EXACT_LOCK | HALF_CYCLE * unresolved
