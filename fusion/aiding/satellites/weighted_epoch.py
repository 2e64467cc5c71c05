"""One epoch's weighted rows, and the steps that its Dopplers, codes and phases share."""

from dataclasses import dataclass, replace

import numpy as np

from planefix.fusion.aiding.satellites.errors.noise import SUSPECT_DB
from planefix.fusion.aiding.satellites.errors.signal_states import Tracks
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.signals import GLONASS_KEYS, satellite_of
from planefix.fusion.filter.innovations import Rows, Screened
from planefix.fusion.filter.navigator import Navigator

LEAST_VOTERS = 10  # fewer rows can agree on a wrong answer by chance
_LEAST_SATELLITES = 8  # against an IMU: a jump and a clock fit any four; two may be reflected
_JUMP_EVIDENCE = 30.0  # chi-square that a jump must explain before the prediction is blamed
_TRIAL_JUMP = 5.0  # m or m/s: wide enough for the rows alone to decide
_GLONASS_TIMES = 4.0
_DISSENT_SHARE = 0.15  # if more rows still misfit, they do not agree with each other


@dataclass(frozen=True, slots=True)
class View:
    time_ns: int  # the time tag less the receiver's clock error
    step_s: float  # since the previous epoch
    origin_ecef: Array  # where the rows were computed
    rows: Array  # dtype RESIDUAL
    clear: Array  # variance at unit noise level, by elevation alone
    unit: Array  # and with the signal's weakness
    weakness_db: Array
    detour_odds: Array  # the log of the odds that only a reflection is heard
    overhead: int = 1  # satellites that an open sky would give

    @property
    def direct(self) -> Array:
        """Strong enough not to be a reflection."""
        return self.weakness_db < SUSPECT_DB

    @property
    def code_scale(self) -> Array:
        """Of the codes' variance. GLONASS's chips are twice as long, and so are its echoes' errors."""
        return np.where(self.rows["key"] >= GLONASS_KEYS.start, _GLONASS_TIMES, 1.0)

    def only(self, keep: Array) -> "View":
        if keep.all():
            return self
        return replace(
            self,
            rows=self.rows.compress(keep),
            clear=self.clear[keep],
            unit=self.unit[keep],
            weakness_db=self.weakness_db[keep],
            detour_odds=self.detour_odds[keep],
        )


def range_rows(navigator: Navigator, tracks: Tracks, view: View, carrier: bool) -> Rows:
    """Rows for the codes or the phases; the caller sets noise and clocks."""
    antenna, away = navigator.antenna(view.time_ns), -view.rows["sight_ecef"]
    innovation, slots, weights = tracks.link(view.rows, carrier)
    innovation -= away @ (antenna.position_ecef - view.origin_ecef)
    return Rows(innovation, innovation, away @ antenna.position_jacobian, slots, weights, slots)


def screen_or_doubt(
    navigator: Navigator, rows: Rows, gate: float, voters: Array, states: slice
) -> Screened:
    """Gate the rows. If they agree with each other but not with the prediction, doubt that.

    `voters` holds the key of each row that is expected to fit, and -1 for the others.
    """
    kalman, expected, evidence = navigator.kalman, voters >= 0, _JUMP_EVIDENCE
    screened, count = kalman.screen(rows, gate), np.count_nonzero(expected)
    if count < LEAST_VOTERS or screened.cost(gate) < count + _JUMP_EVIDENCE / 2:
        return screened
    if navigator.ecef_from_body is not None:
        # A reflection spoils every band of a satellite alike, so they are one vote.
        satellites = len(set(satellite_of(voters[expected]).tolist()))
        if satellites < _LEAST_SATELLITES:
            return screened
        evidence *= count / satellites
    retried = kalman.screen_loosely(rows, gate, states, _TRIAL_JUMP)
    agree = np.count_nonzero(expected & ~retried.accepted) <= _DISSENT_SHARE * count
    if not agree or 1.5 * retried.cost(gate) > screened.cost(gate) - evidence:
        return screened
    navigator.contradict(states, float(np.linalg.norm(retried.whitened @ retried.cross[:, states])))
    return kalman.screen(rows, gate)
