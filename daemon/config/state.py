"""The sections for a warm start: the store, and a start pose."""

import math
from pathlib import Path

import numpy as np

from planefix.daemon.config.fields import Section, key
from planefix.fusion.common.frames import ecef, ecef_from_enu, from_rpy
from planefix.fusion.filter.alignment import attitude_covariance
from planefix.fusion.memory.records import StartPose


class State(Section):
    folder: Path | None = key(None, "Where `run` keeps its state; `--state` overrides it")
    max_mb: float = key(500, "At this size the map stops growing", ge=1, le=1e6)


class Start(Section):
    latitude_deg: float = key(..., "Of the road under the rear axle's middle", ge=-90, le=90)
    longitude_deg: float = key(..., "Of that point", ge=-180, le=180)
    height_m: float = key(..., "Of that point, above the ellipsoid", ge=-1000, le=9000)
    heading_deg: float = key(..., "Clockwise from true north", ge=-360, le=360)
    sigma_m: float = key(0.3, "How far from there it may be parked, on each axis", ge=0.01, le=30)
    sigma_deg: float = key(2.0, "And how far turned", ge=0.05, le=10)

    def pose(self) -> StartPose:
        place = ecef(
            math.radians(self.latitude_deg), math.radians(self.longitude_deg), self.height_m
        )
        attitude = ecef_from_enu(place) @ from_rpy(0.0, 0.0, math.radians(90 - self.heading_deg))
        turning = attitude_covariance(place, 0.0, math.radians(self.sigma_deg))
        return StartPose(np.zeros(3), place, np.eye(3) * self.sigma_m**2, attitude, turning, False)
