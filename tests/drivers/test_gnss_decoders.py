"""NovAtel and RTCM against convbin, novatel-edie and pyrtcm, on real recordings."""

import collections
import io
import math
import struct
from dataclasses import replace

import numpy as np
import pytest
from novatel_edie import oem
from pyrtcm import RTCMReader

from planefix.drivers.common.checksums import crc24q
from planefix.drivers.common.reports import ReceiverAttitude, ReceiverPosition
from planefix.drivers.receivers.novatel.frames import novatel_crc
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations
from planefix.drivers.receivers.rtcm.msm import LIGHT_MS_M, MSM_SYSTEMS, decode_msm
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.common.signals import (
    BDS,
    FROM_METRES,
    band_index,
    satellite_index,
    satellite_of,
    signal_key,
    system_of,
)
from planefix.fusion.measurements import Broadcast, Ephemeris, Epoch, Equipment, ImuBatch, Station
from planefix.fusion.sensors.gnss.orbits import ORBIT, orbit_record, satellite_state
from planefix.simulator import novatel, rtcm
from tests.support.drives import make_drive, street_drive
from tests.support.outside import convbin, data
from tests.support.streams import by_signal, decode

STREAMS = [
    *(
        "beidou_invalid_fine_pseudorange.rtcm",
        "eph.rtcm",
        "missing-gps.rtcm",
        "mixed-msm-legacy.rtcm",
        "msm7.rtcm",
    ),
    *("pygpsdata-NTRIP-USCL00CHL0.log", "switch-legacy-msm-legacy-msm.rtcm", "test_bds_eph.rtcm"),
    *("ublox-zed-f9t-rtcm3.log", "wn-rollover2.rtcm"),
]


def edie(path):
    return [m for m in oem.FileParser(str(path)) if isinstance(m, oem.Message)]


def test_the_published_check_values():
    assert (novatel_crc(b"123456789"), crc24q(b"123456789")) == (0x2DFD2D88, 0xCDE703)


@pytest.mark.parametrize(
    ("name", "kind", "options"),
    [
        ("novatel-pair/rtkBASE.oem719", "nov", ()),
        ("novatel-pair/rtkROVER.oem719", "nov", ()),
        ("novatel-rtcm-pair/oemv_200911218.gps", "nov", ()),
        ("novatel-rtcm-pair/testglo.rtcm3", "rtcm3", ("-tr", "2009/12/18", "23:00:00")),
        ("rtcm-pair/week-rollover-STR24.rtcm3", "rtcm3", ("-tr", "2018/07/14", "23:50:00")),
    ],
)
def test_observations_and_orbits_equal_convbins(name, kind, options, tmp_path):
    obs, nav = convbin(data(name), kind, tmp_path, *options)
    epochs = list(Observations(header.load(obs)))
    items = decode(data(name).read_bytes(), near_ns=epochs[0].time_ns)
    theirs, ours = by_signal(epochs), by_signal(item for item in items if isinstance(item, Epoch))
    common = sorted(theirs.keys() & ours.keys())
    assert len(common) > 0.97 * len(theirs)
    for field, tolerance in (
        ("code_m", 0.01),
        ("phase_cycles", 0.005),
        ("doppler_hz", 0.005),
        ("cn0_dbhz", 1.0),
    ):
        ceiling = 51 if field == "cn0_dbhz" else np.inf  # that of RANGECMP, where both logs come
        errors = np.diff(
            np.minimum([[ours[key][field], theirs[key][field]] for key in common], ceiling)
        )
        if field == "phase_cycles":  # without the channel, its cycles are channel 0's
            errors = errors[[not ours[key]["flags"] & FROM_METRES for key in common]]
        assert not np.any(np.abs(errors) > tolerance), field
        assert field == "doppler_hz" or np.isfinite(errors).mean() > 0.9

    orbits = collections.defaultdict(list)
    for item in items:
        if isinstance(item, Broadcast):
            orbits[item.satellite, item.toe_ns].append(item)
    expected = (
        [e for e in read_navigation(header.load(nav))[0] if isinstance(e, Broadcast)]
        if nav.exists()
        else []
    )
    assert expected or not orbits
    for ephemeris in expected:
        table = np.array(
            [orbit_record(e) for e in (ephemeris, *orbits[ephemeris.satellite, ephemeris.toe_ns])],
            ORBIT,
        )
        states = [satellite_state(table, i, ephemeris.toe_ns, 900.0) for i in range(len(table))]
        assert math.dist(states[0][:3], states[1][:3]) < 0.01
        assert min(abs(state[3] - states[0][3]) for state in states[1:]) < 5e-9
        assert np.abs(table["group_delay_s"][1:] - table["group_delay_s"][0]).min() < 2e-9
        assert table["channel"][0] == table["channel"][1]


@pytest.mark.parametrize("name", STREAMS)
def test_caster_streams_are_read_without_loss_and_as_pyrtcm_reads_them(name):
    content = data(f"rtcm-streams/{name}").read_bytes()
    theirs, stream = (
        [pair for pair in RTCMReader(io.BytesIO(content), quitonerror=0, labelmsm=1) if pair[1]],
        GnssStream(2000 * WEEK),
    )
    frames = iter(GnssStream().frames(content, final=True))
    assert theirs
    assert all(raw in frames for raw, _ in theirs)
    stream.feed(content, final=True)
    assert stream.damage["malformed"] == 0
    for raw, message in theirs:
        kind = int(message.identity[:4])
        if kind // 10 in MSM_SYSTEMS and 4 <= kind % 10 <= 7:
            compare_msm(raw, vars(message), MSM_SYSTEMS[kind // 10], kind % 10)


def compare_msm(raw, fields, system, level):
    ours = {
        (row["key"], chr(row["attribute"])): row for row in decode_msm(raw[3:-3], system, level)
    }
    prns = [fields[f"PRN_{i:02d}"] for i in range(1, fields["NSat"] + 1)]
    for cell in range(1, fields["NCell"] + 1):
        prn, code = fields[f"CELLPRN_{cell:02d}"], fields[f"CELLSIG_{cell:02d}"]
        if (band := band_index(system, code[0])) is None or not prn.isdigit():
            continue
        key, at = (
            signal_key(satellite_index(system, int(prn) % 192), band),
            f"{prns.index(prn) + 1:02d}",
        )
        row, rough_ms = ours[key, code[1]], fields[f"DF397_{at}"] + fields[f"DF398_{at}"]
        fine_code, fine_phase = (
            fields[f"DF{n}_{cell:02d}"] for n in ((405, 406) if level > 5 else (400, 401))
        )
        valid = rough_ms < 255 and fine_code > -(2**-10)
        assert row["code_m"] == pytest.approx(
            (rough_ms + fine_code) * LIGHT_MS_M if valid else math.nan, abs=1e-6, nan_ok=True
        )
        phase_m = (
            (rough_ms + fine_phase) * LIGHT_MS_M
            if rough_ms < 255 and fine_phase > -(2**-8)
            else math.nan
        )
        assert row["phase_cycles"] * row["wavelength_m"] == pytest.approx(
            phase_m, abs=1e-6, nan_ok=True
        )


def test_what_stations_say_of_their_equipment_is_as_pyrtcm_reads_it():
    seen = set()
    for name in ["rtcm-pair/week-rollover-STR24.rtcm3", *(f"rtcm-streams/{n}" for n in STREAMS)]:
        content = data(name).read_bytes()[:100_000]
        for raw, theirs in RTCMReader(io.BytesIO(content), quitonerror=0):
            if theirs and theirs.identity in ("1007", "1008", "1033", "1230"):
                fields, ours = vars(theirs), decode(raw, Equipment)
                antenna, receiver = (
                    "".join(v for k, v in fields.items() if k.startswith(field)).strip()
                    for field in ("DF030", "DF228")
                )
                if theirs.identity != "1230":
                    assert (ours[0].antenna, ours[0].receiver or "") == (antenna, receiver)
                elif fields["DF421"] or "DF423" in fields:
                    expected_m = 0.0 if fields["DF421"] else fields["DF423"]
                    assert ours[0].phase_bias_m[0] == pytest.approx(expected_m)
                    seen.add(bool(expected_m))
                seen.add(theirs.identity)
    assert seen >= {"1007", "1008", "1033", "1230", True}


def test_a_geostationary_satellite_is_where_it_is_known_to_be():
    c01 = next(
        e
        for e in decode(data("rtcm-streams/test_bds_eph.rtcm").read_bytes(), Ephemeris)
        if e.satellite == 129
    )
    x, y, z, _ = satellite_state(np.array([orbit_record(c01)], ORBIT), 0, c01.toe_ns, 0.0)
    assert math.degrees(math.atan2(y, x)) == pytest.approx(140.1, abs=0.2)
    assert abs(z) < 2e6


def test_the_week_ends_without_a_lost_or_split_epoch():
    epochs = decode(data("rtcm-pair/week-rollover-STR17.rtcm3").read_bytes(), Epoch, 2010 * WEEK)
    around = [e for e in epochs if abs(e.time_ns - 2010 * WEEK) <= 20 * SECOND]
    assert [e.time_ns for e in around] == [2010 * WEEK + s * SECOND for s in range(-20, 21)]
    assert all(BDS in system_of(satellite_of(e.signals["key"])) for e in around)


@pytest.mark.parametrize("name", ["novatel.bin", "propak6-ins-ppp.gps", "ParsingData.GPS"])
def test_novatel_logs_are_read_without_loss(name):
    path, stream = data(f"novatel-logs/{name}"), GnssStream()
    items, theirs = stream.feed(path.read_bytes(), final=True), edie(path)
    expected = collections.Counter(
        m.header.message_id for m in theirs if m.header.message_type.format.name == "BINARY"
    )
    assert expected
    assert not expected - stream.decoders[0].types
    assert stream.damage["malformed"] == 0
    places = {
        round(math.degrees(item.latitude), 10)
        for item in items
        if isinstance(item, ReceiverPosition | ReceiverAttitude)
    }
    for message in theirs:
        if (
            message.name in ("BESTPOS", "INSPVA", "INSPVAS")
            and message.latitude
            and not int(getattr(message, "solution_status", 0))
        ):
            assert round(message.latitude, 10) in places


def test_a_parked_span_feels_gravity_and_the_earths_rotation():
    motion = np.vstack(
        [b.motion for b in decode(data("novatel-logs/novatel.bin").read_bytes(), ImuBatch)]
    )
    force, rate = motion[:, :3].mean(axis=0), motion[:, 3:].mean(axis=0)
    assert len(motion) == 15_953
    np.testing.assert_allclose(force, [0.297, 0.040, -9.799], atol=0.002)
    assert math.degrees(
        math.asin(force @ rate / np.linalg.norm(force) / np.linalg.norm(rate))
    ) == pytest.approx(37.4, abs=0.5)


def test_gps_and_bds_ephemeris_logs_equal_edies():
    path = data("novatel-pair/rtkROVER.oem719")
    ours = {(e.satellite, e.m0): e for e in decode(path.read_bytes(), Ephemeris)}
    theirs = [(m.name, m.to_dict()) for m in edie(path) if m.name in ("GPSEPHEM", "BDSEPHEMERIS")]
    assert {name for name, _ in theirs} == {"GPSEPHEM", "BDSEPHEMERIS"}
    for name, fields in theirs:
        values = set(filter(lambda value: isinstance(value, float), fields.values()))
        ephemeris = next(e for e in ours.values() if e.m0 in values)
        assert {
            ephemeris.e,
            ephemeris.node,
            ephemeris.perigee,
            ephemeris.af1,
            ephemeris.cis,
            ephemeris.i_rate,
        } <= values, name


def test_galileo_inav_layout_is_edies(tmp_path):
    drive = make_drive(route=[{"length_m": 5}], constellation=[{"system": "E"}])
    (tmp_path / "log").write_bytes(
        novatel.ephemeris_log(sent := drive.ephemerides[0], drive.start_ns)
    )
    fields = edie(tmp_path / "log")[0].to_dict()
    assert decode((tmp_path / "log").read_bytes()) == [replace(sent, accuracy_m=3.12)]
    named = {name.replace("_", "").lower(): value for name, value in fields.items()}
    assert [named[n] for n in ("m0", "ecc", "roota", "i0", "omega0", "af0")] == [
        sent.m0,
        sent.e,
        sent.root_a,
        sent.i0,
        sent.node,
        sent.af0,
    ]


@pytest.mark.parametrize("log", [268, 325, 1461, 1462])
def test_the_four_imu_forms_give_the_same_motion(log):
    frames = []
    for k in range(1, 9):
        body = struct.pack("<BBH", 0, 16, 2300) if log > 1000 else struct.pack("<I", 2300)
        body += struct.pack("<dI6i", k / 100, 0x77, 64_000, 200, 100, 30, 20, 10)
        short = b"\xaa\x44\x13" + struct.pack("<BHHI", 40, log, 2300, 10 * k) + body
        frames.append(
            novatel.log(log, 2300 * WEEK, body)
            if log in (268, 1461)
            else short + struct.pack("<I", novatel_crc(short))
        )
    (batch,) = decode(b"".join(frames), ImuBatch)
    expected = [1.5258789e-4 * n for n in (100, -200, 64_000)] + [
        1.0850694e-5 * n for n in (10, -20, 30)
    ]
    np.testing.assert_allclose(batch.motion, [expected] * 8, rtol=1e-7)
    assert batch.time_ns[0] == 2300 * WEEK + SECOND // 100


def test_rtcm_mixed_into_the_rovers_stream_and_a_change_of_station():
    drive = street_drive()
    first, second = (
        b"".join(rtcm.epoch_messages(drive.time_ns(s), drive.epochs[0], station=s)) for s in (1, 2)
    )
    imu = [sent.data for sent in drive.rover[:8]]
    items = decode(b"".join([*imu[:4], first, *imu[4:], second]), near_ns=drive.start_ns)
    assert [type(item) for item in items] == [Epoch, Station, Epoch, ImuBatch]
    assert items[1] == Station(2, None)


def test_the_week_is_not_taken_from_an_orbit_that_was_sent_in_the_week_before():
    epochs = decode(data("rtcm-pair/week-rollover-STR24.rtcm3").read_bytes(), Epoch)
    assert {epoch.time_ns // WEEK for epoch in epochs} == {2009, 2010}
