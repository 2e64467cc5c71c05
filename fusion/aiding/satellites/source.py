"""The satellites' life cycle. Every sub-filter starts from them, and gives a solution at their epochs."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.ambiguity.particles import ParticleFilter
from planefix.fusion.aiding.satellites.update import GnssUpdate
from planefix.fusion.aiding.source import AidingSource, Report, Scope, Situation, Unused
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.measurements import (
    BaseEpoch,
    Broadcast,
    Epoch,
    Equipment,
    Klobuchar,
    Measurement,
    Station,
)
from planefix.fusion.memory.store import Memory
from planefix.fusion.sensors.gnss.observation_model import ObservationModel
from planefix.fusion.settings import Mode, Settings


class Satellites(AidingSource[ObservationModel, GnssUpdate]):
    """`SubFilter.epoch` runs it, since ambiguity resolution and a solution follow each update."""

    name, scope = "satellites", Scope.ALL
    inputs = (Epoch, BaseEpoch, Station, Equipment, Broadcast, Klobuchar)

    def __init__(self, settings: Settings, memory: Memory) -> None:
        super().__init__(settings, memory)
        self.observations = ObservationModel(settings)
        self.particles = ParticleFilter(settings.particles, settings.seed)
        self._base_in_use: int | None = None  # its count of changes, while the solution rests on it
        self._misplaced = False  # that base's position has been shown wrong at this epoch

    @property
    def mode(self) -> Mode:
        return Mode.R

    def receive(self, item: Measurement) -> None:
        observations = self.observations
        match item:
            case Epoch():
                self._receive_epoch(item)
            case BaseEpoch():
                observations.base.add(item)
            case Station():
                observations.base.place(item)
            case Equipment():
                observations.describe(item)
            case Broadcast():
                observations.orbits.add(item)
            case Klobuchar() if math.isfinite(sum(item.coefficients)):
                observations.klobuchar = np.array(item.coefficients)

    def _receive_epoch(self, epoch: Epoch) -> None:
        base = self.observations.base
        was_usable = base.fault is None
        self.observations.receive(epoch)
        misplaced = base.fault is not None and base.fault.kind == FusionFault.BASE_MISPLACED
        self._misplaced = was_usable and misplaced and self._base_in_use == base.changes

    def note_solution(self, differential: bool) -> None:
        """Record whether the published solution rests on the present base."""
        self._base_in_use = self.observations.base.changes if differential else None

    def is_due(self, item: Measurement) -> bool:
        return isinstance(item, Epoch)

    def observe(self, item: Measurement, situation: Situation) -> ObservationModel:
        return self.observations

    def start(self, navigator: Navigator, observation: ObservationModel) -> GnssUpdate:
        return GnssUpdate(self.settings, observation)

    def can_continue(self) -> bool:
        return not self._misplaced

    def update(
        self, navigator: Navigator, own: GnssUpdate, observation: ObservationModel
    ) -> Report:
        own.update(navigator)
        return Report(own.innovations, unused=None if own.newest.satellites else Unused.NO_DATA)

    def faults(self, excluded: bool, imu_verified: bool) -> list[Fault]:
        found = [fault] if (fault := self.observations.base.fault) else []
        if self.observations.lacks_orbits:
            found.append(Fault(Sensor.ROVER, FusionFault.NO_EPHEMERIDES))
        return [*found, Fault(Sensor.ROVER, FusionFault.REPEATER)] if excluded else found
