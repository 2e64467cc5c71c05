"""One filter's float solution. It prepares an epoch's rows and states for `update_float`."""

import copy
import math
from dataclasses import dataclass

import numpy as np

from planefix.fusion.aiding.satellites.carrier_phase import (
    CarrierPhases,
    first_phase_noise,
    fuse_phases,
)
from planefix.fusion.aiding.satellites.doppler import first_doppler_noise
from planefix.fusion.aiding.satellites.errors.baseline import VIRTUAL_LENGTH_M, Baseline
from planefix.fusion.aiding.satellites.errors.multipath import (
    CommonMultipath,
    in_street,
    multipath_renewal_hz,
)
from planefix.fusion.aiding.satellites.errors.noise import SignalWeights
from planefix.fusion.aiding.satellites.errors.signal_processes import ErrorProcesses, slant_process
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.errors.standalone import standalone_covariance
from planefix.fusion.aiding.satellites.float_update import ErrorModels, update_float
from planefix.fusion.aiding.satellites.pseudorange import first_code_noise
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
_MULTIPATH_S = 30.0  # correlation time of a pseudorange's multipath
_STRONG_MULTIPATH_M = 0.8  # from this pseudorange sigma on, float phases drift at the full rate
_ANTENNA_M = 0.0035  # sigma of the position from unmodelled phase centre variations
_CORRELATED_TIMES = 1.5  # the correlated phase variance, as a variance of the position
_ANTENNA_OFFSET_M = 0.15  # what an antenna model moves the position by, if it comes late
_CANOPY_M = 0.04  # sigma of the delay when all signals are weakened, as under trees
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
        self._doppler_noise, self._code_noise = first_doppler_noise(), first_code_noise(settings)
        self._phase_noise = first_phase_noise(settings)
        self.innovations: dict[str, Innovations] = {}  # of the newest epoch, by kind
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
        fresh._weights = copy.deepcopy(self._weights)
        fresh._doppler_noise, fresh._code_noise = (
            self._doppler_noise.copy(),
            self._code_noise.copy(),
        )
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
        self._phase_noise = first_phase_noise(self._settings)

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
        phases_m2 = _ANTENNA_M**2 + _CORRELATED_TIMES * float(self._phase_noise["correlated"])
        canopy_m = _CANOPY_M * float(self.multipath.model["weak_share"])
        return phases_m2 + (self._baseline.unmodelled_m2 + canopy_m**2)

    def update(self, navigator: Navigator) -> None:
        """Advance the filter to the observation model's present epoch, and fuse that epoch."""
        observations, self.innovations = self._observations, {}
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
        self._fuse(navigator, signals, epoch, self._prepare(navigator, signals, epoch))
        navigator.sway.learn(navigator.kalman, epoch.step_s)

    def _fuse(
        self,
        navigator: Navigator,
        signals: SignalStates,
        epoch: WeightedEpoch,
        processes: ErrorProcesses,
    ) -> None:
        """Run the kernel, and keep what it has found."""
        nav, own, phase_noise = navigator.for_kernel(), signals.slots, self._phase_noise
        models = ErrorModels(
            self._doppler_noise, self._code_noise, phase_noise, self.multipath.model
        )
        found = update_float(nav, own, epoch, models, processes)
        phases, carriers = found.phases or fuse_phases(
            nav, own, self._relinearised(navigator, epoch), phase_noise, found.code_accepted
        )
        kinds = {
            "doppler": found.dopplers,
            "pseudorange": found.pseudoranges,
            "carrier_phase": phases,
        }
        self.innovations = {kind: rows for kind, rows in kinds.items() if len(rows.residual)}
        signals.satellite_excess = found.satellite_excess
        self.newest = FloatEpoch(
            epoch.time_ns,
            epoch.rows,
            epoch.satellites,
            found.code_accepted,
            carriers if len(carriers.rows) else None,
            epoch.step_s,
            found.predicted_m2,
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

    def _prepare(
        self, navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch
    ) -> ErrorProcesses:
        """Add and drop states as this epoch needs, and give the processes that they follow."""
        multipath, correlated_m2 = self.multipath.model, float(self._phase_noise["correlated"])
        sigma_m, walk, drift_share = _ORBIT_SIGMA_M, _STANDALONE_WALK_M2PS, 1.0
        base_ecef = self._observations.base.position_ecef
        if signals.differential and base_ecef is not None:
            place = navigator.kalman.core()[POSITION]
            virtual = self._observations.base.is_virtual(place)
            length_m = math.dist(base_ecef.tolist(), place.tolist()) + VIRTUAL_LENGTH_M * virtual
            rise_m = geodetic(place)[2] - geodetic(base_ecef)[2]
            signals.troposphere.predict(length_m, rise_m, virtual, epoch.step_s)
            if not len(signals.ifb_slots) and np.count_nonzero(epoch.rows["channel"]):
                signals.start_ifb(*self._observations.ifb_prior)
            self._baseline.learn(length_m, signals.satellite_excess, epoch.step_s)
            sigma_m = self._baseline.ionosphere_sigma_m
            # From 0 in the open to 1 under strong multipath: how much float phases drift.
            drift_share = min(float(multipath["multipath_m2"]) / _STRONG_MULTIPATH_M**2, 1.0)
            walk = drift_share * _WALK_PER_S * correlated_m2
        # Few phases show their multipath in their residuals only beside an inertial prediction.
        with_multipath = navigator.ecef_from_body is not None and in_street(multipath)
        signals.admit(epoch.rows, epoch.time_ns, sigma_m > _NEGLIGIBLE_M, with_multipath)
        slant_sigma_m, slant_s = slant_process(
            self._baseline.slant_sigma_m,
            correlated_m2,
            multipath_renewal_hz(navigator.speed_mps) if with_multipath else 0.0,
        )
        processes = ErrorProcesses(
            step_s=epoch.step_s,
            multipath_m2=float(self._code_noise["correlated"]),
            multipath_s=_MULTIPATH_S,
            satellite_sigma_m=sigma_m,
            earlier_sigma_m=signals.satellite_sigma_m,
            satellite_s=_SATELLITE_S,
            slant_sigma_m=slant_sigma_m,
            slant_s=slant_s,
            drift_share=drift_share,
            float_walk_m2ps=walk,
        )
        signals.satellite_sigma_m = max(sigma_m, 1e-6)
        signals.age_base(epoch.rows, processes)
        return processes

    def _relinearised(self, navigator: Navigator, epoch: WeightedEpoch) -> WeightedEpoch:
        """The epoch with its residuals computed at the present position, if that keeps its signals."""
        position_ecef = navigator.antenna(epoch.time_ns).position_ecef
        rows = self._observations.difference(self._observations.residuals(position_ecef)).rows
        if not np.array_equal(rows["key"], epoch.rows["key"]):
            return epoch
        rows[WEIGHTS] = epoch.rows[WEIGHTS]
        return epoch._replace(rows=rows, origin_ecef=position_ecef)
