"""GLONASS's frequency channels and inter-frequency bias (IFB).

Each satellite has its own wavelength. An integer number of cycles is removed from each new arc, so
that its phase matches its pseudorange. The few cycles that remain can then be counted in channel
0's wavelength. The receivers' IFB is linear in the channel number, with one rate for each band.
"""

import math

import numpy as np

from planefix.fusion.common.arrays import Array
from planefix.fusion.common.jit import kernel
from planefix.fusion.common.signals import (
    CHANNEL_STEP,
    GLONASS,
    KEY_COUNT,
    NOMINAL_WAVELENGTH_M,
    satellite_of,
    system_of,
)
from planefix.fusion.measurements import UBLOX, Equipment

_UNKNOWN_SIGMA_M = 0.02  # of the IFB rate, per channel; makers differ by up to 3 cm
_STATED_SIGMA_M = 0.002  # of a stated rate, or of that between one maker's units
_BAND_SIGMA_M = 0.001  # between the rates of the two bands
_LARGEST_RATE_M = 0.08  # a larger stated rate is taken to be wrong
_REMOVED = np.dtype([("arc", "i8"), ("metres", "f8")])


@kernel
def _retune(rows: Array, removed: Array) -> None:
    """See `Channels.retune`. `removed` holds the metres taken off each key's present arc."""
    for row in rows:
        if system_of(satellite_of(row["key"])) != GLONASS:
            continue
        known, length = removed[row["key"]], row["wavelength_m"]
        if not math.isnan(row["phase_m"]):
            if known["arc"] != row["arc"]:
                cycles = np.rint((row["phase_m"] - row["code_m"]) / length)
                known["arc"], known["metres"] = row["arc"], cycles * length
            row["phase_m"] -= known["metres"]
        row["wavelength_m"] = NOMINAL_WAVELENGTH_M[row["key"]]


class Channels:
    def __init__(self) -> None:
        self._removed, self._base_changes = np.zeros(KEY_COUNT, _REMOVED), 0

    def retune(self, rows: Array, base_changes: int) -> None:
        """Reduce the GLONASS phases in single-difference `rows` to channel 0's wavelength, in
        place.
        """
        if base_changes != self._base_changes:  # a new base counts its arcs from the start
            self._removed["arc"], self._base_changes = 0, base_changes
        _retune(rows, self._removed)


def ifb_prior(rover: Equipment, base: Equipment) -> tuple[Array, Array]:
    """Both bands' IFB rates (2,) in metres per channel, and their covariance, from what the
    receivers state.
    """
    rates_m, sigma_m = np.zeros(2), _UNKNOWN_SIGMA_M
    makers = [_maker(side.receiver) for side in (rover, base)]
    if makers[0] == makers[1] == _maker(UBLOX):  # its 1230 states no bias, though it has one
        sigma_m = _STATED_SIGMA_M
    elif rover.phase_bias_m and base.phase_bias_m:
        stated = np.subtract(base.phase_bias_m, rover.phase_bias_m) * CHANNEL_STEP
        if np.abs(stated).max() < _LARGEST_RATE_M:
            rates_m, sigma_m = stated, _STATED_SIGMA_M
    elif makers[0] and makers[0] == makers[1] and rover.phase_bias_m == base.phase_bias_m:
        sigma_m = _STATED_SIGMA_M
    return rates_m, _covariance(sigma_m)


def _maker(receiver: str | None) -> list[str]:
    return (receiver or "").upper().replace("-", "").split()[:1]


def _covariance(sigma_m: float) -> Array:
    return np.asarray(sigma_m**2 + np.eye(2) * _BAND_SIGMA_M**2)


UNKNOWN_IFB = _covariance(_UNKNOWN_SIGMA_M)
