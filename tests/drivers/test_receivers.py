"""u-blox, Septentrio and NovAtel's other logs, against convbin and the Python readers, on real files."""

import binascii
import io
import itertools
import math
import struct
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pysbf2 import SBFReader
from pyubx2 import UBXReader

import planefix
from planefix.drivers.common.faults import Problem
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.messages import words
from planefix.drivers.receivers.novatel.frames import novatel_crc
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations
from planefix.drivers.receivers.stream import GnssStream
from planefix.drivers.receivers.ublox.frames import NAV_PVT, RAWX, SFRBX, ubx_frame
from planefix.drivers.receivers.ublox.ranges import RECORD
from planefix.fusion.common.gpstime import SECOND, LeapSeconds
from planefix.fusion.common.signals import SYSTEMS, satellite_name, satellite_of, system_of
from planefix.fusion.measurements import Broadcast, Epoch, ImuBatch, Klobuchar
from planefix.fusion.sensors.gnss.observation_model import ObservationModel
from planefix.fusion.sensors.gnss.orbits import (
    ORBIT,
    Orbits,
    is_plausible,
    orbit_record,
    satellite_state,
)
from planefix.fusion.sensors.gnss.receiver import Receiver
from planefix.fusion.settings import Settings
from planefix.simulator import novatel
from tests.support.damage import damage, damaged, pieces, sizes, untouched
from tests.support.outside import convbin, data
from tests.support.streams import by_signal, decode

F9P, SBF = "ubx/f9p_five_systems.ubx", "sbf/twelve_epochs.sbf"
SAMPLES = [
    *(F9P, "ubx/x20p_subframes.ubx", "ubx/m8u_esf_raw.ubx", SBF, "sbf/x5_one_epoch.sbf"),
    *("novatel/rangea.asc", "novatel/rangecmp_2_4.asc", "novatel/oem7_rangecmp_ephemerides.gps"),
]


def sample(name):
    return data(f"sensors/{name}").read_bytes()


def frames_of(name):
    return GnssStream().frames(sample(name), final=True)


def sbf_block(number, body, millis=1000, week=2360):
    body += bytes(-(len(body) + 14) % 4)
    rest = struct.pack("<2HIH", number, len(body) + 14, millis, week) + body
    return b"$@" + struct.pack("<H", binascii.crc_hqx(rest, 0)) + rest


def sbf_number(frame):
    return int.from_bytes(frame[4:6], "little") & 0x1FFF


def assert_same_orbits(expected, found):
    found = {(e.satellite, e.toe_ns): e for e in found}
    for theirs in expected:
        ours = found[theirs.satellite, theirs.toe_ns]
        table = np.array([orbit_record(theirs), orbit_record(ours)], ORBIT)
        a, b = (satellite_state(table, i, theirs.toe_ns, 600.0) for i in (0, 1))
        assert math.dist(a[:3], b[:3]) < (0.1 if satellite_name(ours.satellite)[0] == "R" else 0.01)
        assert abs(a[3] - b[3]) < 1e-11
        galileo = satellite_name(ours.satellite)[0] == "E"  # convbin may take its other delay
        assert np.ptp(table["group_delay_s"]) < (4e-9 if galileo else 1e-11)
        assert (ours.healthy, table["channel"][1]) == (theirs.healthy, table["channel"][0])


@pytest.mark.parametrize("name", SAMPLES)
def test_each_sample_is_read_whole(name):
    stream = GnssStream()
    stream.feed(sample(name), final=True)
    assert stream.counts["frames"] > 2
    assert not +stream.damage


@pytest.mark.parametrize(
    ("name", "kind", "epochs", "orbits"),
    [
        (F9P, "ubx", 36, 30),
        (SBF, "sbf", 12, 44),
        ("sbf/x5_one_epoch.sbf", "sbf", 1, 0),
        ("novatel/oem7_rangecmp_ephemerides.gps", "nov", 30, 9),
    ],
)
def test_observations_and_orbits_equal_convbins(name, kind, epochs, orbits, tmp_path):
    obs, nav = convbin(data(f"sensors/{name}"), kind, tmp_path)
    items = decode(sample(name))
    found = [item for item in items if isinstance(item, Epoch)]
    theirs, ours = by_signal(Observations(header.load(obs))), by_signal(found)
    common = sorted(theirs.keys() & ours.keys())
    assert len(found) == epochs
    assert len(common) > 0.9 * len(theirs)
    for field, tolerance in ("code_m", 0.002), ("phase_cycles", 0.005), ("doppler_hz", 0.005):
        errors = np.diff([[ours[key][field], theirs[key][field]] for key in common])
        assert not np.any(np.abs(errors) > tolerance), field
        assert np.isfinite(errors).mean() > 0.7
    expected = read_navigation(header.load(nav))[0] if orbits else []
    expected = [e for e in expected if isinstance(e, Broadcast)]
    assert len(expected) >= orbits
    assert_same_orbits(expected, [item for item in items if isinstance(item, Broadcast)])


@pytest.mark.parametrize("name", [F9P, SBF])
def test_every_systems_codes_fit_its_own_orbits(name):
    """This covers what convbin leaves out: Galileo from u-blox, and BDS from Septentrio."""
    observations, items = ObservationModel(Settings()), decode(sample(name))
    for item in items:
        if isinstance(item, Broadcast):
            observations.orbits.add(item)
    observations.receive([item for item in items if isinstance(item, Epoch)][-1])
    rows = observations.residuals(observations.locate().position_ecef)
    systems = system_of(satellite_of(rows["key"]))
    assert {SYSTEMS[s] for s in systems} >= set("GECR")
    for group in set(rows["code_group"]):
        assert np.ptp(rows["code_m"][rows["code_group"] == group]) < 30


def test_rawx_equals_pyubx2():
    messages = UBXReader(io.BytesIO(sample(F9P)), protfilter=2)
    theirs = [message for _, message in messages if message.identity == "RXM-RAWX"]
    for epoch, message in zip(decode(sample(F9P), Epoch), theirs, strict=True):
        rows = [
            [getattr(message, f"{name}_{k + 1:02d}") for name in ("prMes", "cno", "cpValid")]
            for k in range(message.numMeas)
            if getattr(message, f"prValid_{k + 1:02d}")
            and getattr(message, f"gnssId_{k + 1:02d}") != 1
        ]
        assert epoch.time_ns / SECOND == pytest.approx(
            604800 * message.week + message.rcvTow, abs=1e-6
        )
        assert epoch.signals[["code_m", "cn0_dbhz"]].tolist() == [tuple(row[:2]) for row in rows]
        assert not np.isfinite(epoch.signals["phase_cycles"])[[not row[2] for row in rows]].any()


def arcs_of(epochs):
    receiver, orbits, arcs = Receiver(SYSTEMS), Orbits().at(0), {}
    for epoch in epochs:
        for row in receiver.track(epoch.time_ns, epoch.signals, orbits):
            arcs.setdefault(row["key"], set()).add(row["arc"])
    return arcs


@pytest.mark.parametrize("name", [F9P, SBF, "novatel/rangea.asc"])
def test_steady_signals_keep_their_arcs(name):
    arcs = arcs_of(decode(sample(name), Epoch))
    assert np.mean([len(own) == 1 for own in arcs.values()]) > 0.8


def test_a_slip_while_the_phase_is_invalid_is_carried_to_the_next_valid_one():
    frames = [frame for frame in frames_of(F9P) if frame[2:4] == RAWX.to_bytes(2)][:3]
    payload = bytearray(frames[1][6:-2])
    records = np.frombuffer(payload, RECORD, payload[11], 16)
    steady = np.flatnonzero((records["lock"] > 60_000) & (records["system"] == 0))[0]
    records["spread"][steady] = 15
    before = arcs_of(decode(b"".join(frames), Epoch))
    after = arcs_of(decode(frames[0] + ubx_frame(RAWX, bytes(payload)) + frames[2], Epoch))
    assert sum(map(len, after.values())) == sum(map(len, before.values())) + 1


def test_measepoch_and_the_position_equal_pysbf2():
    messages = [message for _, message in SBFReader(io.BytesIO(sample(SBF)))]
    first = next(m for m in messages if m.identity == "MeasEpoch")
    codes = {
        round(getattr(first, f"CodeMSB_{k:02d}") + getattr(first, f"CodeLSB_{k:02d}"), 3)
        for k in range(1, first.N1 + 1)
        if getattr(first, f"SVID_{k:02d}") not in (62, 123, 136)  # an unknown slot, and SBAS
    }
    assert codes <= set(decode(sample(SBF), Epoch)[0].signals["code_m"].round(3))
    theirs = next(m for m in messages if m.identity == "PVTGeodetic")
    ours = decode(sample(SBF), ReceiverPosition)[0]
    assert (ours.latitude, ours.undulation_m) == pytest.approx((theirs.Latitude, theirs.Undulation))
    assert {leap.after for leap in decode(sample(SBF), LeapSeconds)} == {18}
    alpha = next(m for m in messages if m.identity == "GPSIon").alpha_0
    assert decode(sample(SBF), Klobuchar)[0].coefficients[0] == alpha


def test_raw_pages_give_the_orbits_that_the_receiver_decoded():
    blocks = frames_of(SBF)
    raw = [b for b in blocks if sbf_number(b) in (4017, 4023, 4047, 4026, 4027)]
    ours = decode(b"".join(raw), Broadcast)
    assert len(ours) > 5  # only Galileo's come round within the sample's twelve seconds
    theirs = decode(b"".join(b for b in blocks if b not in raw), Broadcast)
    assert_same_orbits(ours, theirs)


def test_an_x20ps_new_signals_are_passed_over_and_its_old_ones_read():
    found = decode(sample("ubx/x20p_subframes.ubx"), Broadcast)
    assert {satellite_name(e.satellite)[0] for e in found} == set("GEC")
    assert all(is_plausible(e) and abs(e.toe_ns - found[0].sent_ns) < 2e4 * SECOND for e in found)


def test_a_late_reader_gets_every_orbit_from_the_rare_frames():
    stream = GnssStream()
    whole = {e.satellite for e in stream.feed(sample(F9P)) if isinstance(e, Broadcast)}
    again = decode(b"".join(stream.rare_frames.values()), Broadcast, stream.near_ns)
    assert {e.satellite for e in again} == whole


def test_compressed_ranges_equal_the_vendors_expected_ones():
    ours, theirs = (
        decode(sample(f"novatel/rangecmp_2_4{end}.asc"), Epoch) for end in ("", "_expected")
    )
    assert len(ours) == 11
    for own, expected in zip(ours, theirs, strict=True):
        assert own.time_ns == expected.time_ns
        for field in "key", "code_m", "phase_cycles", "doppler_hz":
            np.testing.assert_allclose(own.signals[field], expected.signals[field], 0, 0.002)


def test_a_differential_log_after_a_gap_gives_no_ranges():
    reference, differential = sample("novatel/rangecmp_2_4.asc").splitlines()[5:7]
    body = differential[1:-9].replace(b"507977.250", b"507997.250")
    epochs = decode(reference + b"\n#%s*%08x\n" % (body, novatel_crc(body)), Epoch)
    assert [len(epoch.signals) > 0 for epoch in epochs] in ([True], [True, False])


def test_an_ascii_imu_log_reads_one_g():
    lines = b""
    for k in range(10):
        body = b"RAWIMUSA,1815,407772.000;1815,407772.0%d,00000077,63811,-6290,6253,7,-31,14" % k
        lines += b"%%%s*%08x\r\n" % (body, novatel_crc(body))
    (batch,) = decode(lines, ImuBatch)
    assert np.linalg.norm(batch.motion[0, :3]) == pytest.approx(9.83, abs=0.01)


def test_the_missing_library_is_named_with_its_install_line(monkeypatch):
    monkeypatch.setitem(sys.modules, "novatel_edie", None)
    stream = GnssStream()
    assert not stream.feed(sample("novatel/rangea.asc"))
    assert "pip install 'planefix[novatel]'" in words(stream.faults.present[Problem.RANGES_UNREAD])


def test_meas3_alone_is_named():
    stream = GnssStream()
    stream.feed(sbf_block(4109, bytes(20)))
    assert [words(f) for f in stream.faults.take()] == ["Meas3 is not read: request MeasEpoch"]


@given(st.sampled_from([F9P, SBF, "novatel/rangea.asc"]), damage, sizes)
def test_frames_outside_the_damage_are_all_kept(name, how, lengths):
    frames = [
        frame.rstrip(b"\r\n") if name[0] == "n" else frame for frame in frames_of(name)[10:30]
    ]
    content, start, end = damaged(b"".join(frames), how)
    stream = GnssStream()
    found = [frame for piece in pieces(content, lengths) for frame in stream.frames(piece)]
    remaining = iter(found + stream.frames(b"", final=True))
    for frame in untouched(frames, start, end):
        assert any(other.startswith(frame) for other in remaining)


@pytest.mark.parametrize(
    ("name", "seed"), [*itertools.product([F9P, SBF], range(20)), ("novatel/rangecmp_2_4.asc", 0)]
)
def test_any_change_under_a_sound_checksum(name, seed):
    random, stream, frames = np.random.default_rng(seed), GnssStream(), frames_of(name)
    for frame in frames[:: max(len(frames) // 150, 1)] if seed % 2 else frames[:150]:
        body = np.frombuffer(frame, np.uint8).copy()
        hit = random.random(len(body)) < random.choice([0.01, 0.3])
        body[hit] = random.choice(list(b"0123456789abcdef") if name[0] == "n" else 256, hit.sum())
        body = body.tobytes()[
            : None if random.random() < 0.8 else random.integers(16, len(body) + 1)
        ]
        if name == F9P:
            stream.feed(ubx_frame(random.choice([RAWX, SFRBX, NAV_PVT]).item(), body[6:-2]))
        elif name == SBF:
            stream.feed(sbf_block(sbf_number(frame), body[14:] + b"\0\0"))
        else:
            line = frame[1 : frame.index(b";") + 1] + body[frame.index(b";") + 1 : -11]
            stream.feed(b"#%s*%08x\r\n" % (line, novatel_crc(line)))
            stream.feed(novatel.log(int(random.choice([1273, 2050])), 2000 * 604800 * SECOND, body))
    assert stream.counts["frames"] > 10 and not stream.damage["bad_frames"]


@pytest.mark.parametrize(
    ("kind", "cause"), [(NAV_PVT, "must log RXM-RAWX"), (0x0210, "RXM-RAW is not read")]
)
def test_a_ublox_log_with_no_observations_names_the_message_wanted(kind, cause, tmp_path):
    (tmp_path / "a.ubx").write_bytes(ubx_frame(kind, bytes(92)) * 20)
    with pytest.raises(planefix.InputError, match=cause):
        planefix.solve(tmp_path / "a.ubx")
