"""Tells when the satellites could be a repeater's: one fixed antenna, whose signals are sent on."""

from planefix.fusion.common.gates import DECISION_GATE
from planefix.fusion.common.signals import POSITION_SATELLITES
from planefix.fusion.integrity.separation import SubSolution


class RepeaterMonitor:
    """`possible` holds from an acquisition until the satellites show motion.

    `suspected` is set by fault detection, and ends with `possible`.
    """

    def __init__(self) -> None:
        self.possible, self.suspected, self._had_phases = True, False, False

    def review(self, solution: SubSolution) -> None:
        """`solution` is from satellites alone."""
        diagnostics = solution.diagnostics
        all_slipped = self._had_phases and not diagnostics.carriers
        self._had_phases = diagnostics.carriers > 0
        if diagnostics.satellites < POSITION_SATELLITES:
            self.possible = True
        elif solution.speed_mps > DECISION_GATE * solution.speed_sigma_mps:
            self.possible = self.suspected = False
        elif all_slipped:
            self.possible = True
