"""Which broadcast set serves a satellite, if any."""

import math
from dataclasses import replace

import pytest

from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.common.signals import satellite_index
from planefix.fusion.sensors.gnss.orbits import Orbits
from tests.support.drives import street_drive

MINUTE = 60 * SECOND
UNHEALTHY = {"healthy": False}


@pytest.mark.parametrize(
    ("system", "sets", "chosen"),
    [
        pytest.param("G", [(-20, {}), (100, {})], -20, id="the nearest"),
        pytest.param("G", [(-20, {}), (100, UNHEALTHY)], None, id="a newer warning withdraws it"),
        pytest.param("G", [(-20, {}), (-20, UNHEALTHY)], None, id="so does one of the same time"),
        pytest.param(
            "G", [(-20, {}), (100, UNHEALTHY | {"root_a": 0.0})], None, id="or of rubbish"
        ),
        pytest.param("G", [(-20, {}), (220, UNHEALTHY)], -20, id="not one that is yet to be sent"),
        pytest.param("G", [(-20, UNHEALTHY), (100, {})], 100, id="a newer valid set restores it"),
        pytest.param("G", [(-160, {})], None, id="too old"),
        pytest.param("G", [(-20, {"accuracy_m": 6144.0})], None, id="the worst URA"),
        pytest.param("E", [(-170, {}), (60, {})], -170, id="Galileo holds forwards only"),
        pytest.param("E", [(-250, {})], None, id="for four hours"),
        pytest.param("E", [(-20, {}), (-10, {"accuracy_m": math.inf})], None, id="no SISA"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_the_choice(system, sets, chosen, order):
    model, orbits, satellite = street_drive().ephemerides[0], Orbits(), satellite_index(system, 1)
    now_ns = model.toe_ns
    for minutes, changes in sets[::order]:
        orbits.add(replace(model, satellite=satellite, toe_ns=now_ns + minutes * MINUTE, **changes))
        orbit = orbits.at(now_ns)[satellite]
    assert ((orbit["toe_ns"] - now_ns) // MINUTE if orbit["valid"] else None) == chosen
