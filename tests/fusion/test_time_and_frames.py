from datetime import datetime

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyins import earth, transform
from scipy.spatial.transform import Rotation

from planefix.fusion.common import frames, gpstime
from planefix.fusion.common.gpstime import DAY, SECOND, WEEK, LeapSeconds

angles = st.floats(-3.1, 3.1)


def test_a_known_date_has_its_known_week():
    assert gpstime.to_week(gpstime.from_calendar(datetime(2019, 4, 7))) == (2048, 0)


def test_nearest_crosses_the_end_of_a_week_both_ways():
    assert gpstime.nearest(SECOND, 5 * WEEK - SECOND) == 5 * WEEK + SECOND
    assert gpstime.nearest(WEEK - SECOND, 5 * WEEK + SECOND) == 5 * WEEK - SECOND


@pytest.mark.parametrize(
    ("year", "lead"), [(2005, 13), (2010, 15), (2013, 16), (2016, 17), (2026, 18)]
)
def test_the_table_gives_the_published_leap_seconds(year, lead):
    utc_ns = gpstime.from_calendar(datetime(year, 3, 1))
    assert LeapSeconds.from_table(utc_ns).to_gps(utc_ns) == utc_ns + lead * SECOND


def test_a_leap_second_lengthens_its_day():
    midnight = gpstime.from_calendar(datetime(2017, 1, 1))
    leap, day = LeapSeconds.from_table(midnight), midnight // DAY
    moments = [leap.to_utc(midnight + s * SECOND) for s in (16, 17, 18)]
    assert moments == [(day - 1, DAY - SECOND), (day - 1, DAY), (day, 0)]


@given(st.floats(-89, 89), st.floats(-179, 179), st.floats(-100, 3000))
def test_geodesy_agrees_with_pyins(latitude, longitude, height):
    place = transform.lla_to_ecef([latitude, longitude, height])
    found = frames.geodetic(place)
    np.testing.assert_allclose(
        [*np.degrees(found[:2]), found[2] / 1e5], [latitude, longitude, height / 1e5], atol=1e-9
    )
    np.testing.assert_allclose(frames.ecef(*found), place, atol=1e-4, rtol=0)
    gravity_enu = frames.gravity_ecef(place) @ frames.ecef_from_enu(place)
    np.testing.assert_allclose(gravity_enu, [0, 0, -earth.gravity(latitude, height)], atol=1e-4)


@given(angles, st.floats(-1.5, 1.5), angles)
def test_rotations_agree_with_scipy(roll, pitch, yaw):
    expected, matrix = (
        Rotation.from_euler("xyz", [roll, pitch, yaw]),
        frames.from_rpy(roll, pitch, yaw),
    )
    np.testing.assert_allclose(matrix, expected.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(frames.rotation(expected.as_rotvec()), matrix, atol=1e-12)
    np.testing.assert_allclose(frames.to_rpy(matrix), [roll, pitch, yaw], atol=1e-9)
    assert abs(np.roll(frames.to_quaternion(matrix), -1) @ expected.as_quat()) == pytest.approx(1)
