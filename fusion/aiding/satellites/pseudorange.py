"""The pseudorange update."""

import math

import numpy as np

from planefix.fusion.aiding.satellites.errors.nlos import SHORT_SHARE
from planefix.fusion.aiding.satellites.errors.noise import NoiseLevel, Residuals
from planefix.fusion.aiding.satellites.errors.signal_states import SignalStates
from planefix.fusion.aiding.satellites.weighted_epoch import WeightedEpoch, range_model
from planefix.fusion.aiding.source import Innovations
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.gates import PSEUDORANGE_GATE
from planefix.fusion.filter.innovations import LEAST_REDUNDANCY, GatedUpdate, MeasurementModel
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.navigator import Navigator
from planefix.fusion.filter.states import CODE_MULTIPATH
from planefix.fusion.settings import Settings

_LIMIT_M = 10.0  # the paper's (55), beyond the uncertainty of noise and prediction
_BASE_SIGMA_M = 0.15  # a reference station's own noise
_LEAST_MULTIPATH_M = 0.15  # no site is free of it, however small the residuals are
_PRECISE_M = 1.0  # from a position this good, the gate sees an NLOS signal by itself
_LONG_SIGMAS = 0.5  # under an obstructed sky, a pseudorange that is longer by this much is left out


def gate_long_first(kalman: Kalman, model: MeasurementModel) -> GatedUpdate:
    """The w-test, with a rival for any result that rejects a pseudorange for being short.

    Several NLOS signals can agree on a position at which the direct ones seem short. The rival
    rejects long ones first, and the likelier of the two is given.
    """
    found = kalman.gate(model, PSEUDORANGE_GATE)
    if not (short := np.count_nonzero(~found.accepted & (found.residual < 0))):
        return found
    kept = np.ones_like(found.accepted)
    while np.abs(w := _w_statistics(kalman, model, kept)).max() > PSEUDORANGE_GATE:
        kept[np.where(kept, w, -math.inf).argmax()] = False
    rival = kalman.gate(model, PSEUDORANGE_GATE, kept)
    margin = rival.cost(PSEUDORANGE_GATE) - found.cost(PSEUDORANGE_GATE)
    return rival if margin < -2 * math.log(SHORT_SHARE) * short else found


def _w_statistics(kalman: Kalman, model: MeasurementModel, kept: Array) -> Array:
    """The `kept` rows' normalised residuals, with their signs. Other rows have 0."""
    fit = kalman.gate(model, math.inf, kept)
    return np.asarray(
        fit.residual / np.sqrt(model.variance * np.maximum(fit.redundancy, LEAST_REDUNDANCY))
    )


class PseudorangeUpdate:
    def __init__(self, settings: Settings) -> None:
        variance = settings.code_sigma_m**2 + _BASE_SIGMA_M**2
        self.noise = NoiseLevel(variance, _LEAST_MULTIPATH_M**2)
        self.innovations: Innovations | None = None  # of the newest update

    def update(
        self,
        navigator: Navigator,
        signals: SignalStates,
        epoch: WeightedEpoch,
        obstructed: bool,
    ) -> Array:
        """Fuse the pseudoranges and learn their noise. Gives a mask of the rows that passed the
        gate.
        """
        kalman, noise, rows, direct = navigator.kalman, self.noise, epoch.rows, epoch.direct
        model = range_model(navigator, signals, epoch, carrier=False)
        model.variance = noise.white * epoch.cofactor * epoch.code_scale
        model.nuisance = rows["code_group"].copy()
        model.core[:, CODE_MULTIPATH] = -rows["sight_ecef"]
        shift_m = model.core[:, CODE_MULTIPATH] @ kalman.state[CODE_MULTIPATH]
        model.innovation = model.innovation - shift_m
        gated = gate_long_first(kalman, model)
        if np.abs(gated.residual).max() > _LIMIT_M:
            limit_m = np.maximum(
                _LIMIT_M, PSEUDORANGE_GATE * np.sqrt(noise.total * epoch.elevation_cofactor)
            )
            within = gated.accepted & (np.abs(gated.residual) < limit_m)
            if not np.array_equal(within, gated.accepted):
                gated = kalman.gate(model, PSEUDORANGE_GATE, within)
        accepted, error_m = gated.accepted, gated.residual
        if obstructed and navigator.variance_m2 > _PRECISE_M**2:
            # Here the long pseudoranges share an NLOS error that no gate can see.
            sigma_m = np.sqrt(noise.total * epoch.elevation_cofactor * epoch.code_scale)
            short = error_m + kalman.state[model.slots[:, 0]] < _LONG_SIGMAS * sigma_m
            gated = kalman.gate(model, PSEUDORANGE_GATE, accepted & short)
        navigator.apply(gated)
        self.innovations = Innovations.of(model, gated, PSEUDORANGE_GATE)
        passed = int(np.count_nonzero(accepted & direct))
        error_m = error_m + kalman.state[model.slots[:, 0]]
        share = max(1 - (len(set(model.nuisance.tolist())) + 2) / max(passed, 1), 0.0)
        weight = share * direct * (rows["bias_m2"] == 0)
        noise.learn(
            epoch.time_ns, Residuals(rows["key"].copy(), error_m, epoch.cofactor, weight, accepted)
        )
        return accepted
