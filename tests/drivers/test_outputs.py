import io
import json
import math
import struct
import zlib
from dataclasses import replace
from datetime import date, datetime, time
from xml.etree import ElementTree

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from pymavlink.dialects.v20 import common
from pynmeagps import NMEAReader

from planefix import InputError, PoseReader
from planefix.drivers.outputs import nmea, pose, tables, tracks
from planefix.drivers.outputs.mavlink import GpsInputEncoder
from planefix.fusion.common import frames, gpstime
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.predictor import Pose
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Protection, Solution, Status

NOON = gpstime.from_calendar(datetime(2025, 3, 12, 12, 0, 18))
CONTEXT = nmea.Context(LeapSeconds.from_table(NOON), -9.5, 0.8, 1.2, 42)
ALL = nmea.NmeaOptions(nmea.SENTENCES)


def make_pose(latitude=40.0, longitude=116.0, **changes):
    """Heading north-east while reversing at 5 m/s and climbing."""
    place = frames.ecef(math.radians(latitude), math.radians(longitude), 50.0)
    axes = frames.ecef_from_enu(place)
    covariance = axes @ np.diag([0.01, 0.02, 0.03]) ** 2 @ axes.T
    attitude, velocity = (
        axes @ frames.from_rpy(0, 0, math.pi / 4),
        axes @ [-(12.5**0.5), -(12.5**0.5), 0.5],
    )
    made = Pose(
        NOON,
        place,
        velocity,
        attitude,
        covariance,
        np.eye(3) * 1e-4,
        np.eye(3) * 1e-6,
        0.15,
        Status.FIXED,
        Mode.RLI_AP,
        3,
        14,
    )
    return replace(made, **changes)


def sentences(state, options=ALL, context=CONTEXT):
    return {
        m.msgID: m
        for m in map(NMEAReader.parse, nmea.encode(state, context, options).splitlines(True))
    }


@given(st.floats(-89, 89), st.floats(-179.9, 179.9))
@example(39.99999999999, -0.99999999999)
def test_pynmeagps_reads_the_place_anywhere(latitude, longitude):
    gga = sentences(make_pose(latitude, longitude))["GGA"]
    assert (gga.lat, gga.lon) == pytest.approx((latitude, longitude), abs=2e-9)
    assert (gga.alt, gga.sep, gga.quality, gga.numSV) == (59.5, -9.5, 4, 14)
    assert all(float(field[-10:]) < 60 for field in (gga.payload[1], gga.payload[3]))


def test_motion_heading_accuracy_and_order():
    found = sentences(make_pose())
    assert (found["RMC"].time, found["RMC"].date, found["RMC"].posMode) == (
        time(12),
        date(2025, 3, 12),
        "R",
    )
    assert (found["RMC"].spd, found["RMC"].cog, float(found["HDT"].payload[0])) == (9.719, 225, 45)
    assert (
        found["GST"].stdLong,
        found["GST"].stdLat,
        found["GST"].stdAlt,
        found["GST"].stdMajor,
    ) == (0.01, 0.02, 0.03, 0.02)
    lines = nmea.encode(make_pose(), CONTEXT, nmea.NmeaOptions()).splitlines()
    assert [(line[3:6], line.count(b",")) for line in lines] == [
        (b"GST", 8),
        (b"HDT", 2),
        (b"GGA", 14),
        (b"RMC", 12),
    ]


@pytest.mark.parametrize(
    ("status", "bound_m", "coasting", "quality"),
    [
        (Status.CONVERGED, 0.2, 6, 4),
        (Status.FLOAT, 5, 6, 5),
        (Status.SINGLE, 9, 6, 1),
        (Status.COASTING, 1.9, 6, 6),
        (Status.COASTING, 1.9, 5, 5),
        (Status.COASTING, 2.1, 5, 0),
        (Status.COASTING, 0.1, 0, 0),
    ],
)
def test_quality(status, bound_m, coasting, quality):
    found = sentences(
        make_pose(status=status, error_bound_m=bound_m), replace(ALL, coasting_quality=coasting)
    )
    assert (found["GGA"].quality, found["RMC"].status) == (quality, "A" if quality else "V")


def test_no_solution_is_still_sent_and_no_heading_is_made_up():
    assert sentences(Pose.unknown(0))["GGA"].quality == 0
    assert not {"HDT", "THS"} & sentences(make_pose(ecef_from_body=None)).keys()


def test_a_leap_second_is_second_sixty():
    midnight = gpstime.from_calendar(datetime(2017, 1, 1))
    context = replace(CONTEXT, leap=LeapSeconds.from_table(midnight))
    lines = [
        nmea.encode(
            make_pose(time_ns=midnight + n * SECOND // 2), context, nmea.NmeaOptions(("RMC",))
        )
        for n in (33, 35, 36)
    ]
    assert [line.split(b",")[1::8] for line in lines] == [
        [b"235959.50", b"311216"],
        [b"235960.50", b"311216"],
        [b"000000.00", b"010117"],
    ]


def test_the_casters_gga_is_short_enough():
    assert len(sentence := nmea.caster_gga(NOON, -0.6, -2.1, 1234.5)) <= 82
    assert NMEAReader.parse(sentence).lon == pytest.approx(math.degrees(-2.1))


def test_the_pose_has_its_documented_layout():
    data = pose.encode(state := make_pose())
    assert struct.unpack_from("<4sHHq3d", data) == (b"PFXP", 1, 156, NOON, *state.position_ecef)
    assert struct.unpack_from("<f4B2I", data, 140) == (
        pytest.approx(0.15),
        5,
        3,
        14,
        1,
        3,
        zlib.crc32(data[:152]),
    )
    (record,) = PoseReader().feed(data)
    assert (record.status, record.mode, record.resets) == ("fixed", "rli-ap", 3)
    assert record.position_covariance_m2 == pytest.approx(
        state.position_covariance[np.triu_indices(3)]
    )
    newer = data[:4] + b"\3" + data[5:152]
    with pytest.raises(InputError, match="version 3"):
        PoseReader().feed(newer + struct.pack("<I", zlib.crc32(newer)))


def test_version_2_of_the_pose_adds_the_protection_levels_before_the_checksum():
    state = replace(make_pose(), protection=Protection(0.25, 0.5))
    first, second = pose.encode(state), pose.encode(state, 2)
    assert struct.unpack_from("<4sHH", second) == (b"PFXP", 2, 164)
    assert second[8:152] == first[8:152]
    assert struct.unpack_from("<2fI", second, 152) == (0.25, 0.5, zlib.crc32(second[:160]))
    old, new = PoseReader().feed(first + second)
    assert new == replace(old, protection_horizontal_m=0.25, protection_vertical_m=0.5) != old


def test_pymavlink_reads_gps_input():
    encoder, parser = GpsInputEncoder(ALL), common.MAVLink(None)
    message = parser.parse_buffer(encoder.encode(make_pose(), CONTEXT))[0]
    assert (message.lat, message.lon, message.fix_type, message.yaw) == (
        400_000_000,
        1_160_000_000,
        6,
        4500,
    )
    assert (
        message.alt,
        message.vd,
        message.vert_accuracy,
        message.horiz_accuracy,
    ) == pytest.approx((59.5, -0.5, 0.03, 0.0005**0.5))
    assert (message.time_week, message.time_week_ms, message.time_usec) == (
        2357,
        302_418_000,
        1_741_780_800_000_000,
    )
    nothing = parser.parse_buffer(encoder.encode(Pose.unknown(0), CONTEXT))[0]
    assert (nothing.fix_type, nothing.ignore_flags, nothing.get_seq()) == (1, 255, 1)


def solutions():
    for k, status in enumerate(
        [Status.FLOAT, Status.FIXED, Status.CONVERGED, Status.SINGLE, Status.COASTING]
    ):
        p = make_pose(40 + k * 1e-5)
        yield Solution(
            NOON + k * SECOND,
            p.position_ecef,
            p.velocity_ecef,
            p.position_covariance,
            status,
            p.mode,
            0,
            p.ecef_from_body,
        )


def written(kind):
    track = kind(file := io.BytesIO())
    for solution in solutions():
        track.add(solution)
    track.close()
    return file.getvalue()


def test_tables_and_tracks():
    assert [int(tables.pos_row(s).split()[5]) for s in solutions()] == [4, 1, 1, 5, 7]
    assert {tables.PLAIN.row(s).count(b",") for s in solutions()} == {
        tables.PLAIN.header.count(b",")
    }
    points = ElementTree.fromstring(written(tracks.Gpx)).findall(".//{*}trkpt")
    assert (float(points[1].get("lat")), points[1].findtext("{*}time")) == (
        40.00001,
        "2025-03-12T12:00:01.000Z",
    )
    features = json.loads(written(tracks.GeoJson))["features"]
    assert (features[1]["properties"]["status"], features[1]["geometry"]["coordinates"][1]) == (
        "fixed",
        [116, 40.00001, 50],
    )
    expected = [1_741_780_801, 0, 1.1104, 0, 0, 0, math.sin(math.pi / 8), math.cos(math.pi / 8)]
    np.testing.assert_allclose(
        np.loadtxt(io.BytesIO(written(tracks.Tum)))[1], expected, atol=2e-4, rtol=0
    )
