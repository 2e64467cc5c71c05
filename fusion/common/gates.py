"""Innovation gates in sigmas. Each is the normal quantile of a false-alarm probability."""

from statistics import NormalDist


def _gate(false_alarm_probability: float) -> float:
    """The two-sided quantile for one scalar test, to a tenth of a sigma."""
    return round(NormalDist().inv_cdf(1 - false_alarm_probability / 2), 1)


# Pseudoranges are plentiful and often NLOS, so a false alarm costs least here.
PSEUDORANGE_GATE = _gate(1e-3)
# Doppler, wheel speed, ZUPT and the non-holonomic constraint: a false alarm costs one update.
VELOCITY_GATE = _gate(5e-4)
# Carrier phases and LiDAR landmarks: a false alarm restarts an ambiguity or counts against a landmark.
PRECISE_RANGE_GATE = _gate(6e-5)
# Tests of integers and of the separation between solutions: a false alarm costs the fix.
DECISION_GATE = _gate(7e-6)
# Checks of the base and of a sensor's set-up: a false alarm costs that sensor for minutes.
ALARM_GATE = _gate(2e-9)
