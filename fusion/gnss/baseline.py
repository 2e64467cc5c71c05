"""The errors that grow with the distance from the base."""

_IONOSPHERE_PER_M, _WORST_IONOSPHERE_PER_M = 1.5e-6, 2e-5  # a quiet day, and a storm
_CLEAR_EXCESS = 1.5  # reflections leak into the ionosphere's states, so a small excess is not it
_LEARNING_S = 4.0  # for the gradient to follow an excess
_UNMODELLED_PER_M = 2e-6  # troposphere and orbits, which have no states


class Baseline:
    def __init__(self) -> None:
        self.length_m, self._ionosphere_per_m = 0.0, _IONOSPHERE_PER_M

    def learn(self, length_m: float, excess: float, step_s: float) -> None:
        """`excess` is the ionosphere states' mean square over that expected."""
        growth = (excess / _CLEAR_EXCESS) ** min(step_s / _LEARNING_S, 0.5)
        gradient = self._ionosphere_per_m * growth
        self._ionosphere_per_m = min(max(gradient, _IONOSPHERE_PER_M), _WORST_IONOSPHERE_PER_M)
        self.length_m = length_m

    @property
    def ionosphere_sigma_m(self) -> float:
        return self._ionosphere_per_m * self.length_m

    @property
    def unmodelled_m2(self) -> float:
        return (_UNMODELLED_PER_M * self.length_m) ** 2
