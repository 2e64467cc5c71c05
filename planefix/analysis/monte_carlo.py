"""Single epochs through the product's own filter and search, to set beside the theory."""

from dataclasses import dataclass

import numpy as np

from planefix.analysis.theory import TABLE_1, Sigmas, direction
from planefix.fusion.aiding.satellites.ambiguity.integer_search import search
from planefix.fusion.common.arrays import Array
from planefix.fusion.filter.innovations import MeasurementModel, empty_model
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import CORE, POSITION
from planefix.fusion.sensors.lidar.landmarks import Viewpoint, as_landmarks, landmark_model
from planefix.fusion.sensors.lidar.planes import PLANE

# Azimuth and elevation in degrees: what is left of the sky in a street that runs east to west
CANYON_SKY = ((80, 75), (95, 30), (265, 25), (280, 55), (70, 45), (180, 68), (255, 40))
CANYON_SIGHTS = np.array([direction(*angles) for angles in np.radians(CANYON_SKY)])
TABLE_1_NORMALS = np.array([direction(*angles) for angles in np.radians(TABLE_1)])


@dataclass(frozen=True)
class Trials:
    success_rate: float
    float_position_m2: Array
    fixed_position_m2: Array  # of the trials that found the right integers


def _plane_rows(normals: Array, errors_m: Array, sigma_m: float, state: Array) -> MeasurementModel:
    """Mapped planes ten metres from the origin, seen by a sensor that believes it is at `state`."""
    planes = np.zeros(len(normals), PLANE)
    planes["centroid"], planes["points"], planes["spread_m2"] = -10 * normals, 100, 1.0
    for axes, normal in zip(planes["axes"], normals, strict=True):
        axes[:2], axes[2] = np.linalg.svd(normal[None])[2][1:], normal
    landmarks = as_landmarks(planes, 0)
    planes["centroid"] += state[POSITION] + errors_m[:, None] * normals
    viewpoint = Viewpoint(state, np.eye(3), np.zeros(3), state[POSITION].copy())
    rows = landmark_model(planes, np.arange(len(planes)), landmarks, viewpoint, 0)
    rows.weights[:], rows.variance[:] = 0.0, sigma_m**2
    return rows


def run_trials(
    sights: Array,
    normals: Array,
    noise: Sigmas,
    wavelength_m: float,
    trials: int = 1000,
) -> Trials:
    """The arguments of `single_epoch_bounds`. The true position is the origin."""
    code_sigma_m, phase_sigma_m, plane_sigma_m = noise
    random, count = np.random.default_rng(0), len(sights)
    spread = np.sqrt(1 + sights[:, 2] ** -2)
    difference = (np.eye(count)[1:] - np.eye(count)[0]) / wavelength_m
    floats, fixes = [], []
    for _ in range(trials):
        kalman = Kalman()
        slots = np.array(kalman.add(count))
        kalman.initialise(POSITION, random.normal(0, 3, 3), np.eye(3) * 300.0**2)
        kalman.initialise(slots, 0.0, 300.0**2)
        cycles, rows = random.integers(-20, 20, count), empty_model(2 * count, 1)
        sigmas = np.r_[code_sigma_m * spread, phase_sigma_m * spread]
        rows.variance[:], rows.nuisance[:] = sigmas**2, np.repeat([0, 1], count)
        rows.core[:, POSITION] = -np.tile(sights, (2, 1))
        rows.slots[count:, 0], rows.weights[count:] = slots, 1.0
        rows.innovation[:] = np.r_[np.zeros(count), cycles * wavelength_m] + random.normal(
            0, sigmas
        )
        rows.innovation[:] += random.normal(0, 10) - rows.core @ kalman.state[:CORE]
        kalman.update(rows)
        if len(normals):
            errors_m = random.normal(0, plane_sigma_m, len(normals))
            kalman.update(_plane_rows(normals, errors_m, plane_sigma_m, kalman.core()))
        estimate = difference @ kalman.state[slots]
        covariance = difference @ kalman.covariance[np.ix_(slots, slots)] @ difference.T
        floats.append(kalman.state[POSITION].copy())
        best = search(estimate, covariance).best
        if np.array_equal(best, cycles[1:] - cycles[0]):
            cross = kalman.covariance[POSITION][:, slots] @ difference.T
            fixes.append(floats[-1] - cross @ np.linalg.solve(covariance, estimate - best))
    floating, fixed = np.array(floats), np.array(fixes).reshape(-1, 3)
    return Trials(
        len(fixed) / trials, floating.T @ floating / trials, fixed.T @ fixed / max(len(fixed), 1)
    )
