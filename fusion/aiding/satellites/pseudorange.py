"""The pseudorange update."""

import numpy as np

from planefix.fusion.aiding.satellites.errors.nlos import MULTIPATH_M
from planefix.fusion.aiding.satellites.errors.noise import NoiseLevel, Residuals
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, range_model
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PSEUDORANGE_GATE
from planefix.fusion.filter.innovations import MeasurementModel
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CODE_MULTIPATH
from planefix.fusion.settings import Settings

_BASE_SIGMA_M = 0.15  # a reference station's own noise
_LEAST_MULTIPATH_M = 0.15  # no site is free of it, however small the residuals are
_STREET_OBSTRUCTION = 0.19  # under a more obstructed sky, NLOS is common
_LONG_SIGMAS = 0.5  # there, from a poor position, a pseudorange that is longer by this is left out


class PseudorangeUpdate:
    def __init__(self, settings: Settings) -> None:
        variance = settings.code_sigma_m**2 + _BASE_SIGMA_M**2
        self.noise = NoiseLevel(variance, _LEAST_MULTIPATH_M**2)
        self.innovations: Innovations | None = None  # of the newest update

    def direct_model(
        self, navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch
    ) -> MeasurementModel:
        """The pseudoranges if all are direct, with their multipath as noise and not as states."""
        model = range_model(navigator, signals, epoch, carrier=False)
        model.innovation = model.innovation + navigator.kalman.state[model.slots[:, 0]]
        model.weights[:, 0], model.nuisance = 0.0, epoch.rows["code_group"].copy()
        cofactor = np.sqrt(epoch.elevation_cofactor * epoch.cofactor) * epoch.code_scale
        model.variance = MULTIPATH_M**2 + self.noise.total * cofactor + epoch.rows["bias_m2"]
        return model

    def update(
        self, navigator: Navigator, signals: SignalStates, epoch: WeightedEpoch, obstruction: float
    ) -> Array:
        """Fuse the pseudoranges that are likelier direct than NLOS, and learn their noise. Gives a
        mask of those that passed the gate.
        """
        kalman, noise, rows, direct = navigator.kalman, self.noise, epoch.rows, epoch.direct
        model = range_model(navigator, signals, epoch, carrier=False)
        model.variance = noise.white * epoch.cofactor * epoch.code_scale
        model.nuisance = rows["code_group"].copy()
        model.core[:, CODE_MULTIPATH] = -rows["sight_ecef"]
        shift_m = model.core[:, CODE_MULTIPATH] @ kalman.state[CODE_MULTIPATH]
        model.innovation = model.innovation - shift_m
        gated = kalman.gate(model, PSEUDORANGE_GATE, epoch.nlos_log_odds < 0)
        accepted, error_m = gated.accepted, gated.residual
        if obstruction > _STREET_OBSTRUCTION and navigator.variance_m2 > MULTIPATH_M**2:
            # Here the long pseudoranges share an NLOS error that no residual shows.
            sigma_m = np.sqrt(noise.total * epoch.elevation_cofactor * epoch.code_scale)
            short = error_m + kalman.state[model.slots[:, 0]] < _LONG_SIGMAS * sigma_m
            gated = kalman.gate(model, PSEUDORANGE_GATE, accepted & short)
        navigator.apply(gated)
        self.innovations = Innovations.of(model, gated, PSEUDORANGE_GATE)
        error_m = error_m + kalman.state[model.slots[:, 0]]
        passed = int(np.count_nonzero(accepted & direct))
        share = max(1 - (len(set(model.nuisance.tolist())) + 2) / max(passed, 1), 0.0)
        weight = share * direct * (rows["bias_m2"] == 0)
        noise.learn(
            epoch.time_ns, Residuals(rows["key"].copy(), error_m, epoch.cofactor, weight, accepted)
        )
        return accepted
