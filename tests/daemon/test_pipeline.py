import numpy as np
from structlog.testing import capture_logs

from planefix.daemon.logs import ProblemLog
from planefix.daemon.pipeline import synchronizer
from planefix.daemon.pipeline.synchronizer import Synchronizer
from planefix.drivers.common.clock import SensorClock
from planefix.drivers.common.faults import Problem
from planefix.drivers.messages import words
from planefix.fusion.common.gpstime import MILLISECOND, SECOND
from planefix.fusion.common.signals import SIGNAL
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import Epoch, FilterTick, ImuBatch

START_MS = 10**12


def imu(ms):
    return ImuBatch(np.array([(START_MS + ms) * MILLISECOND]), np.zeros((1, 6)))


def epoch(ms):
    return Epoch((START_MS + ms) * MILLISECOND, np.empty(0, SIGNAL))


def released(items, sync=None):
    sync, out = sync or Synchronizer(0.2), []
    for item in items:
        sync.push(item)
        out += sync.release()
    return [
        (type(i).__name__, i.time_ns // MILLISECOND - START_MS)
        for i in out
        if isinstance(i, Epoch) or (isinstance(i, FilterTick) and i.report)
    ]


def with_epochs(end_ms, epochs_at):
    """IMU samples, with each epoch put in at the time that `epochs_at` maps to it."""
    return [
        item
        for ms in range(500, end_ms, 10)
        for item in (imu(ms), *([epoch(epochs_at[ms])] if ms in epochs_at else []))
    ]


def test_a_whole_second_is_reported_only_if_it_had_no_epoch():
    assert released(with_epochs(3400, {1060: 1000, 3070: 3006})) == [
        ("Epoch", 1000),
        ("FilterTick", 2000),
        ("Epoch", 3006),
    ]


def test_without_an_imu_epochs_do_not_wait():
    assert released([epoch(1000), epoch(1000), epoch(1100)]) == [("Epoch", 1000), ("Epoch", 1100)]
    after_silence = released([*with_epochs(1000, {}), epoch(1000), epoch(2000), epoch(2100)])
    assert after_silence == [("Epoch", 1000), ("Epoch", 2000), ("Epoch", 2100)]


def test_a_late_epoch_is_counted_and_the_next_is_waited_for():
    sync = Synchronizer(0.2)
    assert released(with_epochs(2900, {1400: 1000, 2400: 2000}), sync) == [
        ("FilterTick", 1000),
        ("Epoch", 2000),
    ]
    assert +sync.drops == {"epoch_late": 1}


def test_one_epoch_from_the_future_does_not_hold_up_the_rest():
    found = released(with_epochs(3400, {1060: 1000, 1500: 9_000_000, 2060: 2000, 3060: 3000}))
    assert [ms for kind, ms in found if kind == "Epoch" and ms < 9000] == [1000, 2000, 3000]


def test_queues_are_bounded():
    sync = Synchronizer(0.2)
    for ms in range(2 * synchronizer.MAX_UNTIMED):
        sync.push(imu(ms))
    assert sync.drops["queue_full"] == synchronizer.MAX_UNTIMED


def test_the_clock_follows_the_promptest_messages_and_a_lasting_step():
    clock = SensorClock()
    for k in range(100):
        clock.observe(
            500 * SECOND + k * SECOND // 10, k * SECOND // 10 + (k % 4) * 20 * MILLISECOND
        )
    assert abs(clock.at(10 * SECOND) - 510 * SECOND) < MILLISECOND
    for k in range(100, 130):
        clock.observe(497 * SECOND + k * SECOND // 10, k * SECOND // 10)
    assert clock.at(13 * SECOND) == 510 * SECOND


def test_a_fault_that_comes_and_goes_is_logged_seldom_and_counted():
    problems, down = ProblemLog(), Fault(Sensor.BASE, Problem.BASE_SILENT)
    with capture_logs() as lines:
        for second in range(61):
            problems.update([("base", down)] if second % 2 == 0 else [], second * SECOND)
    assert [line.get("repeats") for line in lines if line["event"] == words(down)] == [None, 14, 14]
