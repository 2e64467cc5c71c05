"""What the estimator is told about the vehicle and its sensors."""

import math
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np

from planefix.fusion.common.antennas import Antennas
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import STANDARD_GRAVITY
from planefix.fusion.common.signals import SYSTEMS

BRIDGE_S = 1200.0  # for which a lost base is bridged; by then some of its satellites have set
LASER_GROUPS = 16  # lasers with error states of their own; a LiDAR with more beams shares them
AZIMUTH_TERMS = 4  # of its encoder's error: the cosine and sine of the azimuth, and of twice that


class Mode(StrEnum):
    """The paper's four methods: RTK, with the IMU, with LiDAR planes, and with the particle filter."""

    R = "r"
    RI = "ri"
    RLI_A = "rli-a"
    RLI_AP = "rli-ap"

    @property
    def uses_lidar(self) -> bool:
        return self in (Mode.RLI_A, Mode.RLI_AP)


@dataclass(frozen=True)
class ImuNoise:
    """An IMU's errors in data-sheet units. The properties give them in SI."""

    accel_noise_ug_rthz: float
    gyro_noise_deg_rth: float
    accel_bias_mg: float
    gyro_bias_deg_h: float
    accel_instability_mg: float
    gyro_instability_deg_h: float
    scale_ppm: float
    delay_ms: float
    vibration_share: float = 0.0  # of vibration that becomes noise; a gyro that integrates has none

    @property
    def initial_sigmas(self) -> Array:
        """(13,): both biases, both scale errors, and the delay of the time stamps."""
        accel = self.accel_bias_mg * 1e-3 * STANDARD_GRAVITY
        gyro = math.radians(self.gyro_bias_deg_h) / 3600
        return np.array(
            [accel] * 3 + [gyro] * 3 + [self.scale_ppm * 1e-6] * 6 + [self.delay_ms / 1e3]
        )

    @property
    def densities(self) -> Array:
        """(5,): root PSDs of the velocity, attitude and two bias random walks, and the vibration
        share. A bias instability is taken as a Gauss-Markov process with a correlation time of an
        hour.
        """
        per_root_s = math.sqrt(2 / 3600)
        return np.array(
            [
                self.accel_noise_ug_rthz * 1e-6 * STANDARD_GRAVITY,
                math.radians(self.gyro_noise_deg_rth) / 60,
                self.accel_instability_mg * 1e-3 * STANDARD_GRAVITY * per_root_s,
                math.radians(self.gyro_instability_deg_h) / 3600 * per_root_s,
                self.vibration_share,
            ]
        )


TACTICAL = ImuNoise(100, 0.01, 1.5, 15, 0.02, 0.2, 600, 0.1)  # the paper's Table 2


@dataclass(frozen=True)
class Settings:
    """Places are in the vehicle frame, whose origin is on the road under the rear axle."""

    mode: Mode = Mode.RLI_AP
    imu_xyz_m: Array = field(default_factory=lambda: np.zeros(3))
    vehicle_from_imu: Array = field(default_factory=lambda: np.eye(3))
    antenna_xyz_m: Array = field(default_factory=lambda: np.zeros(3))
    lidar_xyz_m: Array = field(default_factory=lambda: np.array([0.0, 0.0, 2.0]))
    vehicle_from_lidar: Array = field(default_factory=lambda: np.eye(3))
    baseline_xyz_m: Array | None = None  # between the two antennas of a heading receiver
    baseline_sigma_rad: float = math.radians(1.0)  # of its direction
    heading_sigma_rad: float = math.radians(0.4)  # of a heading that comes without one
    imu: ImuNoise = TACTICAL
    code_sigma_m: float = 0.3
    phase_sigma_m: float = 0.003
    elevation_mask_rad: float = math.radians(10)
    systems: str = SYSTEMS
    max_base_age_s: float = BRIDGE_S
    base_ecef: Array | None = None  # in place of what the base says
    antennas: Antennas = field(default_factory=Antennas)
    check_base: bool = True
    wheeled: bool = True
    # Prior sigmas of the mounting states. The error bound includes them until they are estimated.
    antenna_sigma_m: float = 0.3
    imu_angle_sigma_rad: float = math.radians(2.0)
    imu_delay_sigma_s: float = 0.02
    lidar_sigma_m: float = 0.05
    lidar_angle_sigma_rad: float = math.radians(0.7)
    # Measured less true, for each row from the lowest; none if they have not been calibrated
    laser_range_errors_m: tuple[float, ...] | None = None
    laser_elevation_errors_rad: tuple[float, ...] | None = None
    lidar_delay_s: float = 0.0
    lidar_delay_sigma_s: float = 0.02
    every_scan: bool = False  # else a scan is used only when it would tell something new
    use_map: bool = True  # off only to measure what the map is worth
    reversal_ns: int = 0  # if set, time runs backwards: the true time is this, less the given one
    integrity_risk: float = 1e-5  # that an epoch is outside its protection levels
    particles: int = 5000
    seed: int = 0
