"""A warm start: the start pose begins the inertial filter, and is a hypothesis until it is confirmed."""

from planefix.fusion.aiding.start_pose.source import CHECKED_PRIOR, StartPoseSource
from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import POSITION_SATELLITES
from planefix.fusion.faults import SHOWN_NS, Fault, FusionFault, Sensor
from planefix.fusion.filter.imu_buffer import ImuBuffer
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.integrity import priors
from planefix.fusion.integrity.bank import GNSS, INERTIAL, STARTING_DILUTION, FilterBank
from planefix.fusion.integrity.publication import MISLED_TIMES
from planefix.fusion.integrity.separation import Separation
from planefix.fusion.integrity.sub_filter import Source
from planefix.fusion.memory.records import Handover
from planefix.fusion.solution import Status

_TRIES = 30  # one at each filter tick, so the vehicle has 3 s to be found at rest
_HOLD_NS = 3 * SECOND // 2  # for which the first epochs wait for that
_PLACED_M = 0.5  # a start pose with a larger sigma is no better than pseudoranges
_CONFIRMED = 2e-3  # the probability of a wrong pose, after the integers that are fixed from it
_OUTWORN = 0.25  # of the GNSS filter's variance; a filter with more no longer rests on the pose


class StartMonitor:
    def __init__(self, sources: list[Source], imu: ImuBuffer) -> None:
        self._source = next(source for source in sources if isinstance(source, StartPoseSource))
        self._imu, self._tries, self._first_epoch_ns = imu, 0, 0
        self._in_doubt = False
        self._refused: tuple[FusionFault, int] | None = None
        self.located = True  # the satellites have given a position since the start

    def holds(self, tag_ns: int) -> bool:
        """Whether this epoch should give no solution, since a better one is about to start."""
        self._first_epoch_ns = self._first_epoch_ns or tag_ns
        waiting = self._source.pending is not None and self._imu.newest_ns > 0
        return waiting and 0 <= tag_ns - self._first_epoch_ns < _HOLD_NS

    def navigator_at(self, bank: FilterBank | None, time_ns: int) -> Navigator | None:
        """From the pending pose, if it can be used now. It lapses once the vehicle may have moved."""
        source, pose = self._source, self._source.pending
        if pose is None or not self._imu.newest_ns:
            return None
        self._tries += 1
        moved = bank is not None and (INERTIAL in bank.filters or not bank.repeater.possible)
        if not moved and (navigator := source.navigator_at(self._imu, time_ns)):
            return navigator
        if isinstance(pose, Handover):
            source.pending = None
        elif moved or self._tries > _TRIES:
            source.pending = None
            self._refuse(FusionFault.START_NOT_AT_REST)
        return None

    def begin(self, bank: FilterBank, navigator: Navigator) -> None:
        self.located, self._in_doubt = bank.filters[GNSS].solution is not None, True
        bank.warm_start(navigator).placed = navigator.variance_m2 < _PLACED_M**2

    def locate(self, bank: FilterBank) -> None:
        """Before an epoch. The GNSS filter must not be linearised about a pose that may be far out."""
        if not self.located and (fix := bank.satellites.observations.locate(STARTING_DILUTION)):
            bank.cold_start(GNSS, fix.position_ecef)
            self.located = True

    def review(self, bank: FilterBank) -> None:
        """After the sub-filters have been compared: end the doubt about the pose, either way."""
        if bank.start_prior and self._is_refuted(bank):
            bank.exclude(INERTIAL)
        if bank.start_prior and self._is_confirmed(bank):
            bank.confirm_start()
            self._in_doubt = False
        elif self._in_doubt and not bank.start_prior:
            self._in_doubt = False
            if bank.is_excluded(self._source.name) or not self._source.can_continue():
                self._refuse(FusionFault.START_POSE_WRONG)

    def _is_refuted(self, bank: FilterBank) -> bool:
        """By a jump, or by a separation that no reflections explain. A matched scan outweighs both."""
        alone, inertial = bank.filters[GNSS].solution, bank.filters[INERTIAL]
        if bank.start_prior <= CHECKED_PRIOR or not (alone and inertial.solution):
            return False
        sigmas = Separation.between(alone, inertial.solution).sigmas
        seen = alone.diagnostics.satellites >= POSITION_SATELLITES
        return inertial.navigator.resets > 0 or (seen and sigmas > MISLED_TIMES * DECISION_GATE)

    def _is_confirmed(self, bank: FilterBank) -> bool:
        alone, own = bank.filters[GNSS].solution, bank.primary.solution
        if not (alone and own) or bank.primary.disputed or bank.repeater.suspected:
            return False
        chance = priors.integer_chance(own)
        by_integers = chance < 1 and bank.start_prior * chance < _CONFIRMED
        variances = own.estimate.covariance_ecef.trace(), alone.estimate.covariance_ecef.trace()
        outworn = alone.estimate.status >= Status.SINGLE and variances[0] > _OUTWORN * variances[1]
        return bool(by_integers or outworn or alone.estimate.status == Status.FIXED)

    def _refuse(self, kind: FusionFault) -> None:
        self._refused = kind, self._imu.newest_ns
        self._source.memory.pose_checkpoint.withdraw()

    @property
    def fault(self) -> Fault | None:
        if self._refused and abs(self._imu.newest_ns - self._refused[1]) < SHOWN_NS:
            return Fault(Sensor.FILTER, self._refused[0])
        return None
