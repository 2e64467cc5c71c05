"""The aiding sources' protocol: a new source, the life cycle, the reports, and the memory."""

import functools
import json
from dataclasses import replace

import numpy as np
import pytest

from planefix.daemon.pipeline.jobs import Fuser
from planefix.daemon.pipeline.synchronizer import Synchronizer
from planefix.daemon.status.board import Board
from planefix.drivers.messages import words
from planefix.fusion.aiding import registry
from planefix.fusion.aiding.lidar.source import Lidar
from planefix.fusion.aiding.source import Report, Use, innovations_of
from planefix.fusion.common.frames import geodetic
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.filter.innovations import empty_model
from planefix.fusion.filter.kalman import Kalman
from planefix.fusion.filter.states import ANTENNA_LEVER, POSITION
from planefix.fusion.integrity.bank import INERTIAL
from planefix.fusion.measurements import Epoch, FilterTick, ImuBatch
from planefix.fusion.settings import Mode
from tests.support.drives import corner_drive, fuse, make_drive, timeline_of
from tests.support.toy_source import Altimeter, Height

BIAS_M, DARK_S = 1.5, 14


@functools.cache
def measurements():
    drive, items = corner_drive(), []
    fuse(drive, drive.timeline(False), Mode.RI, tamper=lambda item: items.append(item) or item)
    return [item for item in items if not isinstance(item, FilterTick)]


def run_with(monkeypatch, *added, each=lambda second, estimator: None):
    """The corner drive in mode `ri` through the synchronizer, with heights and, later, no satellites."""
    drive = corner_drive()
    monkeypatch.setattr(registry, "SOURCES", [*registry.SOURCES, *added])  # the one line
    fuser = Fuser(drive.scenario.config().with_mode(Mode.RI).settings())
    synchronizer, solutions = Synchronizer(0.5), []
    for second in np.arange(0.5, drive.motion.seconds, 0.5) if added else ():
        height_m = geodetic(drive.antenna_ecef(np.array([second]))[0])[2]
        synchronizer.push(Height(drive.time_ns(second), height_m + BIAS_M))
    for item in measurements():
        dark = isinstance(item, Epoch) and item.time_ns > drive.time_ns(DARK_S)
        synchronizer.push(replace(item, signals=item.signals[:0]) if dark else item)
        if job := synchronizer.release():
            solutions += fuser.run(job).solutions
            if isinstance(item, ImuBatch):
                each((item.time_ns[-1] - drive.start_ns) / SECOND, fuser.estimator)
    return fuser.estimator, solutions


def height_sigma_m(solution):
    up = solution.position_ecef / np.linalg.norm(solution.position_ecef)
    return np.sqrt(up @ solution.covariance_ecef @ up)


def test_a_new_source_is_one_file_and_one_line(monkeypatch):
    _, without = run_with(monkeypatch)
    estimator, solutions = run_with(monkeypatch, Altimeter)
    altimeter, bank = estimator.source(Altimeter), estimator.bank
    assert height_sigma_m(solutions[-1]) < height_sigma_m(without[-1]) / 3
    assert estimator.navigator.kalman.state[estimator.own_states(altimeter)] == pytest.approx(
        BIAS_M, abs=0.05
    )
    assert [name for name, own in bank.filters.items() if altimeter in own.sources] == ["altimeter"]
    status = {status.name: status for status in estimator.statuses()}["altimeter"]
    assert status.use == Use.FUSED
    assert 0 < status.report.innovations["height"].worst()[2] < 1


def test_a_source_that_fails_is_stopped_excluded_named_and_readmitted(monkeypatch):
    calls, seen = [], []

    class Failing(Altimeter):
        def start(self, navigator, observation):
            calls.append("start")
            return super().start(navigator, observation)

        def update(self, navigator, own, observation):
            report = super().update(navigator, own, observation)
            return replace(report, failed=calls == ["start"])

        def stop(self, navigator, own):
            calls.append("stop")

    def note(second, estimator):
        uses = [status.use for status in estimator.statuses() if status.name == "altimeter"]
        now = (*uses, estimator.bank and estimator.bank.primary_name, *map(words, estimator.faults))
        seen.extend([now] * (bool(uses) and seen[-1:] != [now]))

    run_with(monkeypatch, Failing, each=note)
    assert calls == ["start", "stop", "start"]
    named = "the aiding source altimeter disagrees with the rest, so it is set aside"
    assert seen == [
        (Use.WAITING, "altimeter"),
        (Use.EXCLUDED, INERTIAL, named),
        (Use.FUSED, "altimeter"),
    ]


def test_one_row_reports_the_textbook_innovation_whether_or_not_it_passes():
    kalman, model = Kalman(), empty_model(1)
    kalman.initialise(POSITION, 0.0, 3.0)
    model.core[0, 0], model.variance[0] = 1.0, 1.0
    for innovation, passes in ((5.0, True), (-9.0, False)):
        model.innovation[0] = innovation
        innovations = innovations_of(model, kalman.gate(model, 4.0), 4.0)
        assert innovations.worst() == pytest.approx((innovation, 4.0, innovation**2 / 64))
        assert Report({"any": innovations}).fused == passes


def test_the_reported_innovation_is_free_of_a_shared_clock():
    kalman, model = Kalman(), empty_model(5)
    model.innovation[:], model.variance[:], model.nuisance[:] = [1e3, 1e3, 1e3, 1e3, 1e3 + 2], 1, 0
    worst = innovations_of(model, kalman.gate(model, 4.0), 4.0).worst()
    assert worst[:2] == pytest.approx((2.0, 1.25))


@pytest.mark.slow
def test_every_source_reports_to_the_status_and_the_metrics():
    drive, board = make_drive(sensors="low-cost"), Board(fusing=True)
    outcome = fuse(drive, [sent for sent in drive.timeline() if sent.second < 16])
    board.add(replace(outcome.fuser.run([]), aiding=outcome.fuser.estimator.statuses()))
    found = json.loads(json.dumps(board.summary(), allow_nan=False))["aiding"]
    assert {
        name: (own["use"], own["reason"], *own["measurements"]) for name, own in found.items()
    } == {
        "lidar": ("fused", "", "landmarks"),
        "zupt": ("unused", "moving"),
        "non_holonomic": ("fused", "", "axle_velocity"),
        "wheels": ("fused", "", "speed"),
        "satellites": ("fused", "", "doppler", "pseudorange", "carrier_phase"),
    }
    metrics = board.metrics().decode()
    assert 'planefix_aiding_fused{source="zupt"} 0.0' in metrics
    assert 'planefix_test_ratio{measurement="speed"} 0.' in metrics


@pytest.mark.parametrize("dark_s", [99, 23], ids=["under a fix", "after an outage"])
@pytest.mark.slow
def test_the_map_and_the_calibration_outlast_the_filter_that_made_them(dark_s):
    drive = corner_drive()

    def tamper(item):
        dark = isinstance(item, Epoch) and item.time_ns > drive.time_ns(dark_s)
        return replace(item, signals=item.signals[:0]) if dark else item

    timeline = [sent for sent in timeline_of(drive) if sent.second < 28]
    estimator = fuse(drive, timeline, tamper=tamper).fuser.estimator
    memory, size = estimator.memory, estimator.memory.map.size
    estimator.bank.drop(INERTIAL)
    assert estimator.own_states(estimator.source(Lidar)) is None
    kept_ns = np.concatenate([block["seen_ns"] for block in memory.map._blocks.values()])
    assert len(kept_ns) == memory.map.size >= 5
    assert kept_ns.max() <= drive.time_ns(dark_s)  # what no fix has verified goes with its filter
    assert memory.map.size < size or dark_s == 99
    assert memory.calibration.covariance.diagonal()[ANTENNA_LEVER][:2].max() < 0.1**2
