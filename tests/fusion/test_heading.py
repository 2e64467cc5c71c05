"""The heading from two antennas, from each maker's bytes to the solution."""

import functools
import math
import operator
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pynmeagps import NMEAReader
from pysbf2 import SBFMessage
from pyubx2 import GET, UBXMessage

from planefix.drivers.common.decoder import Options
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.receivers.ublox.frames import ubx_frame
from planefix.fusion.common.gpstime import WEEK
from planefix.fusion.faults import FusionFault
from planefix.fusion.measurements import AntennaHeading
from planefix.simulator import novatel
from planefix.simulator.drive import Sent
from tests.support.days import assert_honest, between, heading_errors_deg, switch_on
from tests.support.drives import amended, make_drive
from tests.support.outside import data as shared_data

NEAR_NS = 2300 * WEEK
BASELINE = (0.3, 1.2, 0.0)


def headings(data, with_heading=True):
    stream = GnssStream(NEAR_NS, Options(with_heading=with_heading))
    return [item for item in stream.feed(data, final=True) if isinstance(item, AntennaHeading)]


def sentence(text):
    return f"${text}*{functools.reduce(operator.xor, text.encode()):02X}\r\n".encode()


def test_the_real_samples():
    def read(name):
        return (shared_data("sensors") / "heading" / name).read_bytes()

    novatel_heading = headings(read("novatel-heading2.gps"))[0]
    assert math.degrees(novatel_heading.azimuth_rad) == pytest.approx(195.23, abs=0.01)
    assert headings(read("ublox-relposned-fixed-base.ubx")) == []  # the bearing from a distant base
    assert headings(read("septentrio-no-attitude.sbf")) == []
    lines = [
        line
        for line in read("skytraq-ths-hdt.nmea").splitlines(True)
        if line[3:6] in (b"HDT", b"THS")
    ]
    theirs = [float(NMEAReader.parse(line).payload[0]) for line in lines]
    ours = headings(read("skytraq-ths-hdt.nmea"))
    assert len(theirs) > 8
    assert np.degrees([heading.azimuth_rad for heading in ours]) == pytest.approx(theirs)
    assert headings(read("skytraq-ths-hdt.nmea") + read("novatel-heading2.gps"), False) == []


def test_relposned_and_atteuler_as_other_libraries_write_them():
    flags = dict.fromkeys(
        ["gnssFixOK", "diffSoln", "relPosValid", "isMoving", "relPosHeadingValid"], 1
    )
    values = {"version": 1, "iTOW": 1200, "relPosD": -10, "relPosLength": 120, "carrSoln": 2}
    values |= {"relPosHeading": 301.5, "accHeading": 0.4} | flags

    def ublox(**changes):
        return headings(UBXMessage("NAV", "NAV-RELPOSNED", GET, **values | changes).serialize())

    (found,) = ublox()
    assert (found.time_ns, found.length_m) == (NEAR_NS + 1_200_000_000, 1.2)
    assert np.degrees([found.azimuth_rad, found.sigma_rad, found.pitch_rad]) == pytest.approx(
        [301.5, 0.4, 4.78], abs=0.01
    )
    assert ublox(carrSoln=1) == ublox(isMoving=0) == ublox(refObsMiss=1) == []
    when = {"TOW": 5000, "WNc": 2300}
    spread = SBFMessage("AttCovEuler", **when, Cov_HeadHead=0.04).serialize()
    fixed, floating = (
        SBFMessage("AttEuler", **when, Mode=m, Heading=77.0).serialize() for m in (2, 1)
    )
    (found,) = headings(spread + fixed + floating)
    assert np.degrees([found.azimuth_rad, found.sigma_rad]) == pytest.approx([77, 0.2])


def test_only_a_whole_true_autonomous_sentence_counts():
    assert len(headings(sentence("HEHDT,12.5,T") + sentence("GNTHS,12.5,A"))) == 2
    for text in "GPHDT,,T", "GNTHS,12.5,V", "GNTHS,12.5,E", "GPHDT,nan,T", "GPHDT,x,T", "GPHDT,1":
        assert headings(sentence(text)) == []
    assert headings(sentence("GPHDT,12.5,T").replace(b"12", b"13")) == []


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.binary(max_size=70), st.text("0123456789.,eTAinf-", max_size=12))
def test_any_body_gives_a_finite_heading_or_none(body, text):
    data = ubx_frame(0x013C, b"\1" + body[:59].ljust(59) + struct.pack("<I", 0x137))
    data += novatel.log(1335, NEAR_NS, struct.pack("<2I", 0, 50) + body) + sentence(f"GPHDT,{text}")
    assert all(0 <= found.azimuth_rad <= math.tau for found in headings(data))


@functools.cache
def parked_drive():
    route = [{"length_m": 50}, {"length_m": 24, "speed_mps": 5, "turn_deg": 90}, {"length_m": 50}]
    return make_drive(route=route, wait_s=9, rover_rate_hz=2)


def run(wrong_deg=lambda second: 0.0, nmea=False, length_m=1.237, **config):
    drive, random, sent = parked_drive(), np.random.default_rng(3), []
    for second in np.arange(0.5, drive.motion.seconds, 0.5).tolist():
        east, north, up = drive.motion.at(np.array([second]), np.zeros(3))[1].apply(BASELINE)[0]
        azimuth = math.degrees(math.atan2(east, north)) + wrong_deg(second) + random.normal(0, 0.2)
        values = length_m, azimuth % 360, math.degrees(up / 1.237), 0.2, 0.4
        data = novatel.log(1335, drive.time_ns(second), struct.pack("<2I3f4x2f12x", 0, 50, *values))
        data = sentence(f"GPHDT,{azimuth % 360:.2f},T") if nmea else data
        sent.append(Sent(second + 0.06, Topic.HEADING if config else Topic.ROVER, data))
    config = amended(drive, mounting__baseline__xyz=BASELINE, **config)
    outcome = switch_on(drive, None, sorted(between(drive, lidar=False) + sent), config=config)
    assert_honest(outcome)
    assert outcome.score(20).right_fix_pct == 100
    assert FusionFault.IMU_DISAGREES not in outcome.faults
    return outcome


@pytest.mark.parametrize("given", [{}, {"nmea": True, "heading__port": "tcp://127.0.0.1:9"}])
def test_a_parked_vehicle_has_its_heading(given):
    outcome = run(**given)
    assert heading_errors_deg(outcome, 4).max() < 0.6
    assert not outcome.faults


def test_the_baselines_yaw_is_learnt_by_driving():
    outcome = run(lambda second: 2.0)
    assert heading_errors_deg(outcome, 4, 8).min() > 1.5
    assert heading_errors_deg(outcome, 26).max() < 0.4
    assert not outcome.faults


def test_swapped_cables_are_named_once_the_vehicle_drives():
    outcome = run(lambda second: 180.0)
    assert FusionFault.HEADING_SWAPPED in outcome.faults
    assert heading_errors_deg(outcome, 18).max() < 3


def test_a_wrong_integer_does_not_turn_the_vehicle():
    outcome = run(lambda second: 10.0 * (second > 17))
    assert FusionFault.HEADING_DISAGREES in outcome.faults
    assert heading_errors_deg(outcome, 17).max() < 2


def test_a_baseline_of_another_length_is_named_and_not_used():
    outcome = run(length_m=1.43)
    assert FusionFault.HEADING_LENGTH in outcome.faults
    assert np.isnan(heading_errors_deg(outcome, 0, 9)).all()
