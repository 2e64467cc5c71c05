"""A live sensor's wrong stamps cost only themselves, and a backlog or a new base costs nothing."""

import numpy as np
import pytest

from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Lidar
from planefix.daemon.files.replay import Replay, captured_config
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.common.clock import StampScreen
from planefix.drivers.common.observers import Stations
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from planefix.drivers.containers.capture.reader import open_capture
from planefix.fusion.common.gpstime import MILLISECOND, SECOND, to_week
from planefix.fusion.measurements import BaseEpoch, Epoch, ImuBatch, Scan, Station
from planefix.simulator import laser, novatel, rtcm, ublox
from tests.support.drives import street_drive
from tests.support.outside import ROOT

WRONG = pytest.mark.parametrize("wrong_s", [-3600, -5, 3, 20, 3600])


def _ranges(time_ns):
    return novatel.log(140, time_ns, novatel.range_body(street_drive().epochs[0]))


def _span_imu(time_ns):
    return b"".join(novatel.imu_logs([time_ns], np.array([[0, 0, 0.098, 0, 0, 0]])))


def _rtcm(time_ns):
    return b"".join(rtcm.epoch_messages(time_ns, street_drive().epochs[0]))


SENSORS = {  # topic, interval in ms, and the bytes of one sample
    "novatel": (Topic.ROVER, 200, _ranges),
    "ublox": (Topic.ROVER, 200, lambda t: ublox.rawx(t, street_drive().epochs[0])),
    "base": (Topic.BASE, 1000, _rtcm),
    "span-imu": (Topic.ROVER, 10, _span_imu),
    "imu-lines": (Topic.IMU, 10, lambda t: b"%.3f,0,0,9.8,0,0,0\n" % to_week(t)[1]),
}


def _timed_frontend(config):
    frontend, start_ns = Frontend(config), street_drive().start_ns
    frontend.handle(
        Event(Topic.ROVER, start_ns - 200 * MILLISECOND, _ranges(start_ns - 200 * MILLISECOND))
    )
    return frontend, start_ns


@WRONG
@pytest.mark.parametrize("name", SENSORS)
def test_a_run_of_wrong_stamps_is_left_out_and_moves_no_clock(name, wrong_s):
    topic, step_ms, encode = SENSORS[name]
    source = "udp://127.0.0.1:1" if topic == Topic.IMU else "rover"
    frontend, start_ns = _timed_frontend(Config.model_validate({"imu": {"source": source}}))
    wild, found = range(70, 73), []
    for k in range(90):
        time_ns = start_ns + k * step_ms * MILLISECOND
        stamp_ns = time_ns + wrong_s * SECOND * (k in wild)
        for item in frontend.handle(Event(topic, time_ns, encode(stamp_ns))):
            if isinstance(item, Epoch | BaseEpoch | ImuBatch):
                found += np.rint((np.ravel(item.time_ns) - start_ns) / step_ms / 1e6).tolist()
        assert abs(frontend.time_at(time_ns) - time_ns) < 30 * MILLISECOND
    assert [k for k in found if k >= 60 or k < 0] == [k for k in range(60, 90) if k not in wild]
    assert sum(own.damage["wrong_stamps"] for own in frontend.sources.values()) == len(wild)


@WRONG
def test_a_lidars_wrong_stamp_shifts_no_other_turn(wrong_s):
    drive, found = street_drive(), []
    for shift_s in 0, wrong_s:
        (frontend, _), scans = _timed_frontend(Config(lidar=Lidar())), set()
        for k, (second, _, data) in enumerate(drive.lidar()):
            if k == 3000:
                break
            if k == 1000:
                stamp = laser.stamp(drive.time_ns(second + shift_s), drive.leap)
                data = data[:20] + stamp + data[20 + len(stamp) :] if shift_s else data
            event = Event(Topic.LIDAR, drive.time_ns(second), pack_datagram(bytes(4), 6699, data))
            scans |= {item.time_ns for item in frontend.handle(event) if isinstance(item, Scan)}
        found.append(scans)
    assert len(found[0]) > 30
    assert len(found[0] - found[1]) <= 2
    assert all(min(abs(t - other) for other in found[0]) < SECOND // 10 for t in found[1])
    assert len(found[1] - found[0]) <= 2


def test_backlogs_and_gaps_pass_and_a_lasting_step_is_followed():
    screen, tenth_ns = StampScreen(), SECOND // 10
    pairs = [(k, 50) for k in range(1, 51)]  # five seconds that were waiting at the start
    pairs += [(k, 90) for k in range(51, 70)]  # a stall, which then loses two seconds
    pairs += [(k, k) for k in (*range(90, 100), *range(400, 410))]
    assert all(screen.accepts(stamp * tenth_ns, came * tenth_ns) for stamp, came in pairs)
    restarted = [screen.accepts((k - 409) * tenth_ns, k * tenth_ns) for k in range(410, 420)]
    assert restarted == [False] * 5 + [True] * 5


def test_a_second_base_takes_over_within_three_of_the_first_ones_epochs():
    stations = Stations()
    assert all(stations.admits(1, k * SECOND, True) for k in range(100, 110))
    taken = [stations.admits(2, k * SECOND, True) for k in range(109, 114)]
    assert taken == [False, False, False, True, True]


def test_a_replay_knows_its_bases_point_before_it_runs():
    capture = open_capture(ROOT / "tests/compatibility/capture-1.mcap")
    replay = Replay(capture, captured_config(capture), exact=False)
    stated = next(m for m in replay.measurements() if isinstance(m, Station) and m.position_ecef)
    assert replay.base_point.antenna_ecef == pytest.approx(stated.position_ecef, abs=1e-6)
