"""The `gnss` and `fusion` sections, which set up the estimator."""

import datetime
import math
from pathlib import Path
from typing import Annotated

import numpy as np

from planefix.daemon.config.fields import (
    LOWER,
    Section,
    Triple,
    key,
)
from planefix.drivers.common.errors import InputError
from planefix.fusion.common.frames import ecef, ecef_from_enu
from planefix.fusion.settings import BRIDGE_S, Mode

_USUAL_AGE_S = 30  # the released default of `max_base_age_s`
MOST_HEIGHT_M = 100.0  # of an antenna above its marker


class Gnss(Section):
    code_sigma_m: float = key(0.3, "The rover's code noise to start from", gt=0, le=30)
    phase_sigma_m: float = key(0.003, "The rover's carrier noise to start from", gt=0, le=0.1)
    elevation_mask_deg: float = key(10, "Lower satellites are ignored", ge=0, le=60)
    systems: str = key(
        "GECJR", "Any of G (GPS), E (Galileo), C (BDS), J (QZSS), R (GLONASS)", pattern="^[GECJR]+$"
    )
    max_base_age_s: float = key(
        _USUAL_AGE_S, "Older corrections are not used, except to bridge a lost base", gt=0, le=120
    )
    bridge_s: float | None = key(
        None,
        f"A lost base is bridged so long; else for {BRIDGE_S:g} s, unless `max_base_age_s` is changed",
        ge=0,
        le=3600,
    )
    base_ecef: Triple | None = key(None, "The base antenna, in place of what the base says, m")
    base_llh: Triple | None = key(
        None, "The same as latitude and longitude in degrees, and ellipsoidal height in m"
    )
    base_height_m: float | None = key(
        None,
        "Of its antenna above that point, which is then the marker",
        ge=-MOST_HEIGHT_M,
        le=MOST_HEIGHT_M,
    )
    antex_file: Path | None = key(
        None, "Antenna models; positions are then of the reference points"
    )
    base_antenna: str | None = key(
        None, "Its name and radome in that file; else what the base says", max_length=40
    )
    rover_antenna: str | None = key(None, "The same for the rover", max_length=40)
    check_base: bool = key(True, "False believes the base's position against all evidence")
    date: datetime.date | None = key(None, "A day within three of the data, for RTCM with no week")

    @property
    def given_base_ecef(self) -> tuple[float, float, float] | None:
        if self.base_llh is None:
            return self.base_ecef
        latitude, longitude, height_m = self.base_llh
        if self.base_ecef:
            raise InputError("give the base's position once: as base_ecef, or as base_llh")
        if not (abs(latitude) <= 90 and abs(longitude) <= 360 and abs(height_m) < 1e4):
            raise InputError("base_llh needs a latitude and a longitude in degrees, and metres")
        x, y, z = ecef(math.radians(latitude), math.radians(longitude), height_m).tolist()
        return x, y, z

    @property
    def base_antenna_ecef(self) -> tuple[float, float, float] | None:
        """The given position, with the given height."""
        if (given := self.given_base_ecef) is None or not self.base_height_m:
            return given
        x, y, z = (given + ecef_from_enu(np.array(given))[:, 2] * self.base_height_m).tolist()
        return x, y, z

    @property
    def oldest_base_s(self) -> float:
        """Whoever has set a limit on the age of corrections has not asked for older ones."""
        usual = BRIDGE_S if self.max_base_age_s == _USUAL_AGE_S else 0.0
        return max(self.max_base_age_s, usual if self.bridge_s is None else self.bridge_s)


class Fusion(Section):
    mode: Annotated[Mode, LOWER] = key(Mode.RLI_AP, "Which parts of the method run")
    particles: int = key(5000, "Size of the particle filter", ge=1000, le=200_000)
    seed: int = key(0, "Seeds the particles and RANSAC", ge=0, lt=2**32)
    integrity_risk: float = key(
        1e-5, "That an epoch is outside its protection levels", ge=1e-9, le=1e-2
    )
    delay_s: float = key(0.2, "Wait for late data; grows by itself to 0.8 s", ge=0.05, le=0.8)
