"""`publish`, and that the live outputs follow it."""

import math
from dataclasses import replace

import numpy as np
import pytest
from pymavlink.dialects.v20 import common

from planefix import PoseReader
from planefix.daemon.status.board import Board
from planefix.drivers.outputs import nmea, tables
from planefix.drivers.outputs.mavlink import GpsInputEncoder
from planefix.drivers.outputs.pose import encode
from planefix.fusion.common.gpstime import LeapSeconds
from planefix.fusion.faults import Reason
from planefix.fusion.filter.states import POSITION
from planefix.fusion.integrity.bank import INERTIAL
from planefix.fusion.integrity.latch import FaultLatch
from planefix.fusion.integrity.protection import Alternative
from planefix.fusion.integrity.publication import Doubts, publish
from planefix.fusion.measurements import Epoch, FilterTick, ImuBatch
from planefix.fusion.predictor import Predictor
from planefix.fusion.solution import PositionEstimate, Status, error_bound_m
from tests.support.drives import corner_drive, fuse, timeline_of

EYE = np.eye(3)
FIX = PositionEstimate(Status.FIXED, np.array([6378e3, 0, 0]), 0.01**2 * EYE, None)


@pytest.mark.parametrize(
    ("added_m", "status", "reason"),
    [
        (0.04, Status.FIXED, None),
        (0.05, Status.FLOAT, Reason.BOUND_TOO_WIDE),
        (np.nan, Status.FLOAT, Reason.BOUND_TOO_WIDE),
    ],
)
def test_a_fix_needs_its_bound_with_all_that_is_added(added_m, status, reason):
    published = publish(FIX, added_m**2 * EYE)
    assert (published.status, published.reason) == (status, reason)


@pytest.mark.parametrize("status", [Status.FIXED, Status.COASTING])
def test_an_alarm_ends_the_fix_and_covers_the_other_solution(status):
    rival = Alternative(0.5, np.array([30.0, 0, 0]), 4 * EYE, disputes=True)
    published = publish(replace(FIX, status=status), doubts=Doubts(1e-5, 0.0, [rival]))
    assert (published.status, published.reason) == (
        min(status, Status.FLOAT),
        Reason.SOLUTIONS_SEPARATE,
    )
    assert error_bound_m(published.covariance_ecef) > 30 + 3 * 2


def stated_by_each_output(solution, pose):
    """The status as that output can say it, and the error bound."""
    pos = tables.pos_row(solution).split()
    row = dict(
        zip(
            tables.CSV_COLUMNS, tables.PLAIN.row(solution).decode().strip().split(","), strict=False
        )
    )
    context, options = (
        nmea.Context(LeapSeconds.from_table(pose.time_ns)),
        nmea.NmeaOptions(coasting_limit_m=1e9),
    )
    gst, gga = (
        line.split("*")[0].split(",")
        for line in nmea.encode(pose, context, options).decode().split()
        if line[3:6] in ("GST", "GGA")
    )
    mavlink = common.MAVLink(None).parse_buffer(GpsInputEncoder(options).encode(pose, context))[0]
    (record,), board = PoseReader().feed(encode(pose, 2)), Board(fusing=True)
    board.pose = pose
    status = board.summary()
    names = "protection_horizontal_m", "protection_vertical_m"
    cells = tables.PLAIN.row(solution).decode().strip().split(",")[-2:]
    for levels in (
        [getattr(record, n) for n in names],
        [status[n] for n in names],
        map(float, cells),
    ):
        assert list(levels) == pytest.approx(solution.protection[:2], rel=1e-3, abs=1e-3)
    assert f"planefix_{names[0]} {status[names[0]]}" in board.metrics().decode()
    return {
        "pos": (
            {1: "fixed", 2: "float", 7: "coasting"}[int(pos[5])],
            4 * math.hypot(*map(float, pos[7:10])),
        ),
        "csv": (row["status"], float(row["error_bound_m"])),
        "nmea": (
            {4: "fixed", 5: "float", 6: "coasting"}[int(gga[6])],
            4 * math.hypot(*map(float, gst[6:9])),
        ),
        "mavlink": (
            {6: "fixed", 5: "float", 3: "coasting"}[mavlink.fix_type],
            4 * math.hypot(mavlink.horiz_accuracy, mavlink.vert_accuracy),
        ),
        "pose": (record.status, record.error_bound_m),
        "status": (status["status"], status["error_bound_m"]),
    }


def test_every_output_has_the_same_status_and_bound_at_the_same_instant():
    drive, seen, fusers = corner_drive(), set(), []
    predictor = Predictor(settings := drive.scenario.config().settings(), settings.antenna_xyz_m)

    def follow(item, solution, estimator):
        if solution:
            predictor.correct(estimator.snapshot())
            stated = stated_by_each_output(solution, predictor.pose(solution.time_ns))
            expected = (
                solution.status.label,
                pytest.approx(solution.error_bound_m, rel=0.01, abs=0.004),
            )
            assert stated == dict.fromkeys(stated, expected)
            seen.add((solution.status, solution.error_bound_m > 30))

    def tamper(item):
        """The rover falls silent, and then the inertial filter is put 30 m out."""
        if isinstance(item, ImuBatch):
            predictor.add(item)
        if isinstance(item, Epoch) and item.time_ns == drive.time_ns(15.6):
            kalman = fusers[0].estimator.bank.filters[INERTIAL].navigator.kalman
            kalman.set_state(POSITION, kalman.state[POSITION] + [30.0, 0, 0])
        silent = isinstance(item, Epoch) and item.time_ns > drive.time_ns(10)
        return FilterTick(item.time_ns, item.time_ns % 10**9 == 0) if silent else item

    def started(fuser):
        fusers.append(fuser)
        fuser._follow = follow

    fuse(
        drive,
        [sent for sent in timeline_of(drive) if sent.second < 18],
        tamper=tamper,
        started=started,
    )
    assert seen >= {(Status.FIXED, False), (Status.COASTING, False), (Status.COASTING, True)}


def test_each_repeated_fault_needs_twice_the_agreement_until_it_is_forgotten():
    latch, needed_s = FaultLatch(), []
    for second in (1000, 1100, 1200, 1300, 5000):
        latch.trip(second * 10**9)
        needed_s.append(0)
        while latch.excluded:
            latch.agree(1.0)
            needed_s[-1] += 1
    assert needed_s == [5, 30, 60, 120, 5]


def test_a_whole_second_between_two_epochs_is_no_outage():
    def every_other(item):
        """One epoch a second, at 0.4 s past it."""
        part_ns = item.time_ns % 10**9 if isinstance(item, Epoch) else 4 * 10**8
        return item if part_ns == 4 * 10**8 else FilterTick(item.time_ns, report=not part_ns)

    drive = corner_drive()
    outcome = fuse(drive, [s for s in drive.timeline(False) if s.second < 10], tamper=every_other)
    assert {s.status for s in outcome.between(6)} == {Status.FIXED}
    assert {p.status for p in outcome.poses if p.time_ns > drive.time_ns(6)} == {"fixed"}
    assert outcome.score(6).right_fix_pct == 100
