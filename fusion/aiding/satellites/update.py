"""One filter's float solution: a rover epoch's Dopplers, then its pseudoranges, then its phases."""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import CarrierPhases, CarrierPhaseUpdate
from planefix.fusion.aiding.satellites.doppler import DopplerUpdate
from planefix.fusion.aiding.satellites.errors.baseline import VIRTUAL_LENGTH_M, Baseline
from planefix.fusion.aiding.satellites.errors.multipath import CommonMultipath, multipath_renewal_hz
from planefix.fusion.aiding.satellites.errors.nlos import classify_nlos
from planefix.fusion.aiding.satellites.errors.noise import SignalWeights
from planefix.fusion.aiding.satellites.errors.signal_processes import ErrorProcesses, slant_process
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.errors.standalone import standalone_covariance
from planefix.fusion.aiding.satellites.pseudorange import PseudorangeUpdate
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import LIGHT_MPS, geodetic
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import POSITION
from planefix.fusion.sensors.gnss.observation_model import ObservationModel
from planefix.fusion.sensors.gnss.residuals import NO_ROWS, WEIGHTS
from planefix.fusion.settings import Settings

_WORST_CLOCK_S = 0.1  # no receiver lets its clock run further out, so the pseudoranges are wrong
_ORBIT_SIGMA_M = 1.5  # with no base: each satellite's orbit, clock and unmodelled ionosphere
_SATELLITE_S = 1200.0  # the correlation time of that error, and of the differential ionosphere
_NEGLIGIBLE_M = 0.001  # a smaller error is not worth a state for each satellite
_STANDALONE_WALK_M2PS = 2e-5  # random walk of an ambiguity with no base, from the satellite's clock
# The same with a base, times the correlated phase variance, so that this is not averaged into it.
_WALK_PER_S = 0.05
_NLOS_DRIFT_SHARE = 0.25  # of the speed: the rate at which a reflection's excess path changes
_MOST_NLOS_DRIFT_MPS = 0.12  # a phase that drifts faster fails its gate
_MULTIPATH_S = 30.0  # correlation time of a pseudorange's multipath
_STRONG_MULTIPATH_M = 0.8  # from this pseudorange sigma on, float phases drift at the full rate
_RELINEARISE_M = 3.0  # after a larger correction, since the troposphere changes with height
_ANTENNA_M = 0.0035  # sigma of the position from unmodelled phase centre variations
_CORRELATED_TIMES = 1.5  # the correlated phase variance, as a variance of the position
_ANTENNA_OFFSET_M = 0.15  # what an antenna model moves the position by, if it comes late
_CANOPY_M = 0.04  # sigma of the delay when all signals are weakened, as under trees
# From a poorer position, the odds of NLOS are too uncertain to end a phase's arc.
_CLASSIFYING_M = 2.0
_NO_ERROR = np.zeros((3, 3))


@dataclass(slots=True)
class FloatEpoch:
    """What an epoch's update leaves for ambiguity resolution and for the diagnostics."""

    time_ns: int  # the time tag less the receiver's clock error
    rows: Array
    satellites: int
    code_accepted: Array
    carriers: CarrierPhases | None = None
    step_s: float = 1.0
    predicted_m2: float = 0.0  # the position's variance before the rows, if there are any


class GnssUpdate:
    """One filter's GNSS states and error models."""

    def __init__(self, settings: Settings, observations: ObservationModel) -> None:
        self._observations = observations
        self._weights = SignalWeights()
        self._baseline = Baseline()
        self._dopplers, self._pseudoranges = DopplerUpdate(), PseudorangeUpdate(settings)
        self._carriers = CarrierPhaseUpdate(settings)
        self.multipath = CommonMultipath()
        self._settings = settings
        self.signal_states: SignalStates | None = None
        self._base_changes = self._previous_ns = self._clock_ns = self._base_used_ns = 0
        self.newest = FloatEpoch(0, NO_ROWS, 0, np.zeros(0, np.bool_))
        self._antennas = observations.antenna_entries
        self.common_mode_covariance: Array = _NO_ERROR  # of an error that all sub-filters share

    def for_new_filter(self) -> "GnssUpdate":
        """A copy that keeps only the learnt noise levels and the receiver's clock."""
        fresh = GnssUpdate(self._settings, self._observations)
        known = self._weights, self._dopplers, self._pseudoranges
        fresh._weights, fresh._dopplers, fresh._pseudoranges = copy.deepcopy(known)
        fresh._clock_ns = self._clock_ns
        return fresh

    def forget_base(self) -> None:
        """Take the position to be a standalone one, with the full common-mode error."""
        self._base_used_ns = 0

    def forget(self) -> None:
        """Drop every state that belongs to signals, and what was learnt from their phases."""
        if self.signal_states:
            self.signal_states.forget()
        self.signal_states, self.multipath, self._baseline = None, CommonMultipath(), Baseline()
        self._carriers = CarrierPhaseUpdate(self._settings)

    @property
    def epoch_ns(self) -> int:
        """The present epoch's time tag, less the receiver's clock error as it was last seen."""
        return self._observations.tag_ns - self._clock_ns

    @property
    def differential(self) -> bool:
        """Whether its states refer to a base."""
        return bool(self.signal_states and self.signal_states.differential)

    @property
    def unmodelled_m2(self) -> float:
        """The variance on each axis of the errors that have no state, and do not average out."""
        if not self.differential:
            return 0.0
        phases_m2 = _ANTENNA_M**2 + _CORRELATED_TIMES * self._carriers.noise.correlated
        return phases_m2 + (
            self._baseline.unmodelled_m2 + (_CANOPY_M * self.multipath.weak_share) ** 2
        )

    @property
    def innovations(self) -> dict[str, Innovations]:
        """Of the newest epoch, by kind of measurement."""
        found = {
            "doppler": self._dopplers.innovations,
            "pseudorange": self._pseudoranges.innovations,
            "carrier_phase": self._carriers.innovations,
        }
        return {kind: innovations for kind, innovations in found.items() if innovations}

    def update(self, navigator: Navigator) -> None:
        """Advance the filter to the observation model's present epoch, and fuse that epoch."""
        observations = self._observations
        for update in (self._dopplers, self._pseudoranges, self._carriers):
            update.innovations = None
        # The receiver's clock error shifts the epoch, so last epoch's value serves as a first guess.
        navigator.advance(self.epoch_ns)
        origin = navigator.antenna(self.epoch_ns).position_ecef
        rover = observations.residuals(origin)
        time_ns = self._true_time(rover)
        rows, satellites, differential = observations.difference(rover)
        signals = self._signal_states_for(navigator, differential)
        if not len(rows):
            self.newest = FloatEpoch(time_ns, rows, 0, np.zeros(0, np.bool_))
            return
        epoch = self._weighted(time_ns, origin, rows, satellites)
        self._note_common_mode(epoch, differential)
        self._predict(navigator, signals, epoch)
        predicted_m2 = navigator.variance_m2
        likely_direct = self._classify(navigator, signals, epoch, predicted_m2)
        self._dopplers.update(navigator, epoch)
        accepted = self._pseudoranges.update(
            navigator, signals, epoch, likely_direct, self.multipath.in_street
        )
        epoch = self._relinearised(epoch, navigator.antenna(time_ns).position_ecef)
        carriers = self._carriers.update(navigator, signals, epoch, accepted)
        navigator.sway.learn(navigator.kalman, epoch.step_s)
        self.newest = FloatEpoch(
            time_ns, rows, satellites, accepted, carriers, epoch.step_s, predicted_m2
        )

    def _weighted(
        self, time_ns: int, origin_ecef: Array, rows: Array, satellites: int
    ) -> WeightedEpoch:
        """These residuals with their weights, and as yet no odds of NLOS."""
        step_s = min(max((time_ns - self._previous_ns) / SECOND, 1e-3), 1e3)
        self._previous_ns = time_ns
        above_mask = self._observations.count_above_mask(rows)
        self._weights.weigh(rows, step_s, above_mask)
        return WeightedEpoch(time_ns, step_s, origin_ecef, rows, satellites, above_mask)

    def _note_common_mode(self, epoch: WeightedEpoch, differential: bool) -> None:
        if differential:
            self._base_used_ns, self.common_mode_covariance = epoch.time_ns, _NO_ERROR
        else:
            modelled = bool(self._observations.klobuchar.any())
            since_base_s = abs(epoch.time_ns - self._base_used_ns) / SECOND
            self.common_mode_covariance = standalone_covariance(epoch, modelled, since_base_s)

    def _classify(
        self, navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch, predicted_m2: float
    ) -> Array:
        """Give the rows their odds of NLOS, from the predicted position, and let the float
        ambiguities drift by those. Gives a mask of the pseudoranges that are likelier direct.
        """
        model, rows = self._pseudoranges.direct_model(navigator, signals, epoch), epoch.rows
        likely_direct = classify_nlos(navigator.kalman, model, rows)
        if not signals.differential or predicted_m2 > _CLASSIFYING_M**2:
            rows["nlos_log_odds"] = -math.inf
        drift_mps = min(_NLOS_DRIFT_SHARE * navigator.speed_mps, _MOST_NLOS_DRIFT_MPS)
        drift_m2 = drift_mps**2 * epoch.step_s
        signals.add_drift(rows, epoch.step_s, self.multipath.obstruction * drift_m2)
        return likely_direct

    def _true_time(self, rover: Array) -> int:
        """The time tag less the receiver's clock error, which is the median pseudorange residual."""
        if len(rover):
            clock_s = sorted(rover["code_m"].tolist())[len(rover) // 2] / LIGHT_MPS
            if abs(clock_s) < _WORST_CLOCK_S:
                self._clock_ns = round(clock_s * 1e5) * (
                    -10_000 if self._settings.reversal_ns else 10_000
                )
        return self.epoch_ns

    def _signal_states_for(self, navigator: Navigator, differential: bool) -> SignalStates:
        """The signals' states, started again if the base or an antenna model has changed."""
        changes = self._observations.base.changes
        antennas = self._observations.antenna_entries
        if self.signal_states and self._antennas != antennas:
            navigator.inflate(POSITION, _ANTENNA_OFFSET_M)
        now = differential, changes, antennas
        if self.signal_states and (self.differential, self._base_changes, self._antennas) != now:
            self.forget()
        self.signal_states = self.signal_states or SignalStates(navigator.kalman, differential)
        self._base_changes, self._antennas = changes, antennas
        return self.signal_states

    def _predict(self, navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch) -> None:
        """The time update of every GNSS error state."""
        sigma_m, walk, drift_share = _ORBIT_SIGMA_M, _STANDALONE_WALK_M2PS, 1.0
        base_ecef = self._observations.base.position_ecef
        if signals.differential and base_ecef is not None:
            place, noise = navigator.kalman.core()[POSITION], self._carriers.noise
            virtual = self._observations.base.is_virtual(place)
            length_m = math.dist(base_ecef.tolist(), place.tolist()) + VIRTUAL_LENGTH_M * virtual
            rise_m = geodetic(place)[2] - geodetic(base_ecef)[2]
            signals.troposphere.predict(length_m, rise_m, virtual, epoch.step_s)
            if not len(signals.ifb_slots) and np.count_nonzero(epoch.rows["channel"]):
                signals.start_ifb(*self._observations.ifb_prior)
            self._baseline.learn(length_m, signals.satellite_excess, epoch.step_s)
            sigma_m = self._baseline.ionosphere_sigma_m
            # From 0 in the open to 1 under strong multipath: how much float phases drift.
            drift_share = min(self.multipath.multipath_m2 / _STRONG_MULTIPATH_M**2, 1.0)
            walk = drift_share * _WALK_PER_S * noise.correlated
        # Few phases show their multipath in their residuals only beside an inertial prediction.
        with_multipath = self.multipath.in_street and navigator.ecef_from_body is not None
        signals.admit(epoch.rows, epoch.time_ns, sigma_m > _NEGLIGIBLE_M, with_multipath)
        slant_sigma_m, slant_s = slant_process(
            self._baseline.slant_sigma_m,
            self._carriers.noise.correlated,
            multipath_renewal_hz(navigator.speed_mps) if with_multipath else 0.0,
        )
        processes = ErrorProcesses(
            step_s=epoch.step_s,
            multipath_m2=self._pseudoranges.noise.correlated,
            multipath_s=_MULTIPATH_S,
            satellite_sigma_m=sigma_m,
            satellite_s=_SATELLITE_S,
            slant_sigma_m=slant_sigma_m,
            slant_s=slant_s,
            drift_share=drift_share,
            float_walk_m2ps=walk,
        )
        signals.predict(epoch.rows, processes)
        self.multipath.predict(
            navigator.kalman, epoch, self._pseudoranges.noise, navigator.speed_mps
        )

    def _relinearised(self, epoch: WeightedEpoch, position_ecef: Array) -> WeightedEpoch:
        """The epoch with its residuals computed again, if the pseudoranges have moved the position
        far.
        """
        if math.dist(position_ecef.tolist(), epoch.origin_ecef.tolist()) > _RELINEARISE_M:
            rows = self._observations.difference(self._observations.residuals(position_ecef)).rows
            if np.array_equal(rows["key"], epoch.rows["key"]):
                rows[WEIGHTS] = epoch.rows[WEIGHTS]
                return replace(epoch, rows=rows, origin_ecef=position_ecef)
        return epoch
