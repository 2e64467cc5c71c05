"""The base station: its position, the checks on it, and the newest residual of each of its signals."""

import functools
import math
from collections import deque

import numpy as np

from planefix.fusion.common.antennas import NO_MODEL
from planefix.fusion.common.arrays import Array, joined
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    KEY_COUNT,
    SYSTEMS,
    satellite_number,
    satellite_of,
    signal_key,
    system_of,
)
from planefix.fusion.faults import Fault, FusionFault, Sensor
from planefix.fusion.measurements import BaseEpoch, Station
from planefix.fusion.sensors.gnss.base_motion import BASE_MASK_RAD, BaseMotion
from planefix.fusion.sensors.gnss.base_survey import BaseSurvey
from planefix.fusion.sensors.gnss.orbits import Orbits
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.sensors.gnss.residuals import (
    RESIDUAL,
    SURFACE_M,
    Model,
    residuals,
    without_base,
)
from planefix.fusion.settings import Settings

_SAME_EPOCH_NS = 30 * MILLISECOND  # some receivers stamp a few ms off the second
_WAITING_EPOCHS = 400  # bounds the memory while the rover is silent
_HIGHEST_M = 10_000.0  # further from sea level, a position is a placeholder
_MOVED_M = 0.02  # less is rounding, or an average that is still settling
_LEAST_CORRECTION_M = 0.0005  # antenna heights are stated to a millimetre
_TOGETHER_NS = 60 * SECOND  # a new position and all new phases within this time are a new base
_ROUNDING_M = 0.02  # of a pseudorange in the coarsest format
_BESIDE_M = 50.0  # a network puts its virtual base at the rover's single-point position
_LEAST_COPIES = 5  # so many pseudoranges are never equal by chance


@kernel
def _store(rows: Array, table: Array) -> None:
    """Replace all that the table holds of each system in `rows`."""
    cleared = -1
    for i in range(len(rows)):
        system = system_of(satellite_of(rows[i]["key"]))
        if system != cleared:
            cleared = system
            first = signal_key(satellite_number(system, 0), 0)
            for key in range(first, first + KEY_COUNT // len(SYSTEMS)):
                table[key]["time_ns"] = 0
        table[rows[i]["key"]] = rows[i]


@kernel
def _are_identical(one: Array, other: Array) -> bool:
    """Whether two epochs have the same pseudoranges. Both are in the order of their keys."""
    same = j = 0
    for i in range(len(one)):
        while j < len(other) - 1 and other[j]["key"] < one[i]["key"]:
            j += 1
        if j < len(other) and other[j]["key"] == one[i]["key"]:
            if abs(other[j]["code_m"] - one[i]["code_m"]) > _ROUNDING_M:
                return False
            same += 1
    return same >= _LEAST_COPIES


def _same(one_ecef: Array | None, other_ecef: Array | None) -> bool:
    """Whether two stated positions are of one antenna."""
    return (
        one_ecef is not None
        and other_ecef is not None
        and math.dist(one_ecef, other_ecef) < _MOVED_M
    )


class Base:
    """`table` holds RESIDUAL rows by signal key. `changes` counts the changes of base, each of
    which invalidates the ambiguities.
    """

    def __init__(self, settings: Settings) -> None:
        self._settings, self._given_ecef = settings, settings.base_ecef
        self._waiting: deque[BaseEpoch] = deque(maxlen=_WAITING_EPOCHS)
        self._receiver = Receiver(settings.systems)
        self._recent: deque[tuple[int, Array]] = deque(maxlen=2 * len(SYSTEMS))
        self._orbits_version, self._antenna = -1, NO_MODEL
        self._motion, self._survey = BaseMotion(), BaseSurvey()
        self._stated_ecef: Array | None = None
        self._first: Station | None = None  # the station that a given position was meant for
        self._restated_ns, self._replaced, self._is_rover = 0, False, False
        self._restates_often = False  # it states its own single-point position, again and again
        self._stated_virtual = self._appeared_beside = False
        self._relocated = False  # it has stated a distant position, and has not been used since
        self.table: Array = np.zeros(KEY_COUNT, RESIDUAL)
        self.position_ecef: Array | None = self._given_ecef
        self.identifier = self.newest_ns = self.changes = 0
        self.fault: Fault | None = None
        self._position_fault: Fault | None = None

    @property
    def in_doubt(self) -> bool:
        """Whether a fault keeps its observations from being used."""
        return self.fault is not None and self.fault.kind != FusionFault.BASE_MISSTATED

    def is_virtual(self, rover_ecef: Array) -> bool:
        """Whether it says that it is virtual, or has come from elsewhere to beside the rover.

        A base that is beside the rover from the start may be the user's own.
        """
        if self._relocated and self.position_ecef is not None:
            self._appeared_beside = math.dist(self.position_ecef, rover_ecef) < _BESIDE_M
            self._relocated = False
        return self._stated_virtual or self._appeared_beside

    def use_antenna(self, table: Array) -> None:
        self._antenna, self._orbits_version = table, -1

    def add(self, epoch: BaseEpoch) -> None:
        self._waiting.append(epoch)

    def place(self, station: Station) -> None:
        """Take in a position that the base has stated."""
        stated = None if station.position_ecef is None else np.array(station.position_ecef, float)
        if stated is not None and not abs(geodetic(stated)[2]) < _HIGHEST_M:
            stated = None
        self._correct_given(station)
        before, renamed = self._stated_ecef, station.identifier != self.identifier
        self.identifier, self._stated_virtual = station.identifier, station.virtual
        if not renamed and (_same(stated, before) or (stated is None and before is None)):
            return
        self._stated_ecef = stated
        if self._given_ecef is None:
            if self.position_ecef is not None:
                self._start_again()
            self._motion.announce(None if stated is None or before is None else stated - before)
            self.position_ecef = stated
            if before is not None and (stated is None or math.dist(stated, before) > _BESIDE_M):
                self._relocated = True
        else:
            self._note_statement(station, renamed, before)
        self._check_position()

    def _correct_given(self, station: Station) -> None:
        """Move a configured position by the station's correction. A change is a new set-up."""
        if self._settings.base_ecef is None or self._given_ecef is None:
            return
        given_ecef = self._settings.base_ecef + station.correction_ecef_m
        if math.dist(given_ecef, self._given_ecef) > _LEAST_CORRECTION_M:
            if self.newest_ns:
                self._start_again()
                self._motion.announce(given_ecef - self._given_ecef)
            self.position_ecef = self._given_ecef = given_ecef
            self._first = self._stated_ecef = None

    def _note_statement(self, station: Station, renamed: bool, before: Array | None) -> None:
        """With a configured position, decide whether a new statement means another base. A base
        that only averages its own position again is the same base.
        """
        if self._first is None and station.position_ecef is None and self.newest_ns:
            self._first = Station(-1, None)  # one that never said who it was has been replaced
        first = self._first = self._first or station
        known = None if first.position_ecef is None else np.array(first.position_ecef)
        if _same(self._stated_ecef, known):
            self._replaced, self._restated_ns = False, 0
        elif renamed:
            self._replaced = station.identifier != first.identifier
        elif before is not None:
            self._restates_often |= bool(self._restated_ns) and not self._replaced
            stated = self._stated_ecef
            far = stated is None or self._survey.are_apart(stated, before)
            self._restated_ns = self.newest_ns if far or not self._restates_often else 0
        if renamed and first is not station:
            self._start_again()

    def _start_again(self) -> None:
        """Discard all that came from the previous base."""
        self._waiting.clear()
        self._recent.clear()
        self._receiver, self._survey = Receiver(self._settings.systems), BaseSurvey()
        self.table["time_ns"] = 0
        self.changes += 1

    def catch_up(self, time_ns: int, orbits: Orbits, klobuchar: Array) -> None:
        """Take in every base epoch up to `time_ns`, so that no cycle slip between rover epochs is
        missed.
        """
        fresh, table = 0, orbits.at(time_ns)
        for _ in range(len(self._waiting)):
            epoch = self._waiting.popleft()
            if epoch.time_ns > time_ns + _SAME_EPOCH_NS:
                self._waiting.append(epoch)
            elif epoch.time_ns >= self.newest_ns or self.newest_ns > time_ns + _SAME_EPOCH_NS:
                self.newest_ns = epoch.time_ns
                tracked = self._receiver.track(epoch.time_ns, epoch.signals, table)
                self._recent.append((epoch.time_ns, tracked))
                fresh += 1
        model = Model(table, antenna=self._antenna, reversal_ns=orbits.reversal_ns)
        recent = list(self._recent)
        if self.position_ecef is None:
            self._orbits_version = -1
            return
        known = max(len(recent) - fresh, 0)
        if orbits.version != self._orbits_version:
            self._orbits_version, self.table["time_ns"] = orbits.version, 0
            for epoch_ns, tracked in recent[:known]:
                _store(residuals(tracked, epoch_ns, model, self.position_ecef), self.table)
            self._motion.rebase(self.table[self.table["time_ns"] > 0])
            self._survey = self._survey if self._survey.position_ecef is not None else BaseSurvey()
            fresh = len(recent)
        for epoch_ns, tracked in recent[known:]:
            rows = residuals(tracked, epoch_ns, model, self.position_ecef)
            _store(rows, self.table)
            self._motion.follow(rows, epoch_ns)
        if fresh and recent and self._survey.is_due(time_ns) and self._settings.check_base:
            standalone = Model(
                model.orbits, klobuchar, BASE_MASK_RAD, reversal_ns=orbits.reversal_ns
            )
            self._survey.add(
                time_ns, lambda place: self._standalone_rows(standalone, place), self.position_ecef
            )
            self._check_position()
        self._update_fault()

    def _standalone_rows(self, model: Model, position_ecef: Array) -> Array:
        """The base's newest residuals at a trial position, with model corrections."""
        if position_ecef @ position_ecef < SURFACE_M**2:
            model = model._replace(mask_rad=-math.pi)
        epoch_ns, _ = self._recent[-1]
        parts = [tracked for time_ns, tracked in self._recent if time_ns == epoch_ns]
        tracked = functools.reduce(joined, parts)
        return without_base(residuals(tracked, epoch_ns, model, position_ecef))[0]

    def compare(self, time_ns: int, rover: Array) -> None:
        """Detect a base that is the rover itself. No two receivers measure the same pseudoranges."""
        if self._recent and self._recent[-1][0] == time_ns:
            self._is_rover = (
                _are_identical(rover, self._recent[-1][1]) and self._settings.check_base
            )
            self._update_fault()

    def _check_position(self) -> None:
        """Compare the position in use with the base's single-point solution and with its own
        statement.
        """
        used, stated, survey = self.position_ecef, self._stated_ecef, self._survey
        kind, apart_m = None, 0.0
        if used is None or not self._settings.check_base:
            pass
        elif survey.position_ecef is not None and survey.contradicts(used):
            kind, apart_m = FusionFault.BASE_MISPLACED, math.dist(used, survey.position_ecef)
        elif stated is not None and survey.are_apart(used, stated):
            # If the pseudoranges confirm the configured position, only the statement is wrong.
            kind = (
                FusionFault.BASE_MISSTATED
                if survey.contradicts(stated)
                else FusionFault.BASE_CONTRADICTED
            )
            apart_m = math.dist(used, stated)
        if kind is None or self._position_fault is None or self._position_fault.kind != kind:
            self._position_fault = (
                Fault.of(Sensor.BASE, kind, metres=float(f"{apart_m:.2g}")) if kind else None
            )

    def _update_fault(self) -> None:
        """Set `fault` to the gravest finding. A new statement with all new phases means a new base."""
        if self._restated_ns and abs(self._restated_ns - self._motion.broken_ns) < _TOGETHER_NS:
            self._replaced = True
        self.fault = self._position_fault
        if self._is_rover:
            self.fault = Fault(Sensor.BASE, FusionFault.BASE_IS_ROVER)
        elif self._replaced or self._motion.moved_m:
            self.fault = Fault(Sensor.BASE, FusionFault.BASE_CHANGED)
