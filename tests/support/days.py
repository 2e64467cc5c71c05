"""A vehicle that is switched on and off with one state folder, on a simulated clock."""

import contextlib
import functools
import shutil
import tempfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from planefix.daemon.config.sensors import Lidar
from planefix.daemon.pipeline.frontend import Frontend
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.playback import Playback
from planefix.daemon.pipeline.publisher import Publisher
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from planefix.drivers.containers.state.folder import read_record, record_names
from planefix.drivers.containers.state.records import encode
from planefix.drivers.outputs.pose_reader import PoseReader
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.gpstime import DAY, SECOND
from planefix.fusion.memory.records import MapTile
from planefix.fusion.memory.tiles import MAPPED, tile_of
from planefix.fusion.solution import Status
from planefix.simulator.accessories import DBC
from tests.support.drives import Outcome, make_drive, timeline_of

_TURN = {"length_m": 20, "speed_mps": 6, "turn_deg": 90}
BLOCK_M = 2 * 100 + 2 * 30 + 4 * 20
CANYON_S = 27  # by then the car has turned into the long canyon


@functools.cache
def block_drive():
    """Once round a block, from a yard between two sheds and back to it."""
    side = {"length_m": 30, "street": "canyon"}
    route = [{"length_m": 40}, {"length_m": 60, "street": "canyon"}, _TURN, side, _TURN]
    route += [{"length_m": 100, "street": "canyon"}, _TURN, {"length_m": 30}, _TURN]
    sheds = [
        {"centre_m": (4, -16), "size_m": (9, 7, 6), "yaw_deg": 10},
        {"centre_m": (14, 14), "size_m": (8, 6, 6), "yaw_deg": -25},
        {"centre_m": (-16, -12), "size_m": (6, 6, 6), "yaw_deg": 50},
    ]
    with mock.patch("planefix.simulator.motion._STOP_S", 4.0):
        return make_drive(
            route=route, wait_s=4, heading_deg=90, buildings=sheds, rover_rate_hz=1, traffic=[]
        )


class _Sent(Playback):
    """Each job's result comes at once, unless the worker is `dead` between two seconds."""

    fraction = 0.0

    def __init__(self, drive, config, timeline, dead, clock_ns):
        super().__init__(config, Expected(None, False, False, False))
        self._given = drive, timeline, dead, clock_ns

    def reconfigured(self, config):
        raise NotImplementedError

    def _in_step(self):
        return True

    def _begin(self):
        return Frontend(self.config), self._events(*self._given)

    def _events(self, drive, timeline, dead, clock_ns):
        if drive.low_cost:
            yield Event(Topic.WHEELS_CONTEXT, clock_ns, DBC.encode())
        greeting = drive.greeting
        for second, topic, data in timeline:
            if topic == Topic.ROVER:
                data, greeting = greeting + data, b""
            data = pack_datagram(b"\x7f\0\0\x01", 6699, data) if topic == Topic.LIDAR else data
            yield Event(topic, now_ns := clock_ns + round(second * SECOND), data)
            if dead and second >= dead[1]:
                dead = None
                yield Event(Topic.RESTART, now_ns)
            if not (dead and second >= dead[0]):
                yield Event(Topic.RESULT, now_ns)


def between(drive, start_s=0.0, end_s=1e5, lidar=True):
    timeline = timeline_of(drive) if lidar else drive.timeline(False)
    return [sent for sent in timeline if start_s <= sent.second < end_s]


def switch_on(drive, folder, timeline, *, config=None, dead=None, clock_ns=0):
    """Its `faults` are kinds. `clock_ns` is the computer's Unix time at the drive's start."""
    config = config or drive.scenario.config()
    config = config if config.lidar else config.model_copy(update={"lidar": Lidar()})
    source, outcome, reader = (
        _Sent(drive, config, timeline, dead, clock_ns),
        Outcome(drive),
        PoseReader(),
    )
    output = config.output_for("pose").model_copy(update={"rate_hz": 10, "pose_version": 2})
    publisher = Publisher(config, [(output, lambda data: outcome.poses.extend(reader.feed(data)))])
    with contextlib.ExitStack() as stack:
        if folder:
            source.state = stack.enter_context(contextlib.closing(config.open_state(folder)))
        for result in source.run(config.settings(), publisher):
            outcome.solutions += result.solutions
    outcome.faults = {fault.kind for fault in source.faults}
    return outcome


@functools.cache
def _first_day():
    folder = tempfile.TemporaryDirectory()
    switch_on(block_drive(), Path(folder.name), between(block_drive()))
    return folder


def yesterday(folder, patches=lambda patches: patches, pose=lambda pose: pose):
    """The state after a drive round the block a day earlier, with its map and its pose changed."""
    shutil.copytree(_first_day().name, folder, dirs_exist_ok=True)
    record, mounting = read_record(folder, "pose.pfx")[1]
    (folder / "pose.pfx").unlink()
    if record := pose(record):
        (folder / "pose.pfx").write_bytes(encode(record, mounting))
    base, mapped = tiles_in(folder)[0].base, patches(patches_in(folder))
    mapped["looked_ns"] -= DAY
    shutil.rmtree(folder / "map")
    (folder / "map").mkdir()
    keys = [tile_of(centre) for centre in mapped["centre"]]
    for key in set(keys):
        tile = MapTile(key, mapped[[other == key for other in keys]], base)
        (folder / "map" / f"{'_'.join(map(str, key))}.pfx").write_bytes(encode(tile))
    return folder


def tiles_in(folder):
    records = (read_record(folder, name)[1].record for name in record_names(folder))
    return [record for record in records if isinstance(record, MapTile)]


def patches_in(folder):
    return np.concatenate([np.empty(0, MAPPED), *(tile.patches for tile in tiles_in(folder))])


def moved_pose(east_m, north_m=0.0, **changes):
    def change(pose):
        step = ecef_from_enu(pose.position_ecef) @ [east_m, north_m, 0.0]
        return replace(pose, position_ecef=pose.position_ecef + step, **changes)

    return change


def errors_m(outcome, start_s=0.0, end_s=1e5):
    """Of each solution, with its bound."""
    drive, solutions = outcome.drive, outcome.between(start_s, end_s)
    truth = drive.antenna_ecef(np.array([(s.time_ns - drive.start_ns) / SECOND for s in solutions]))
    errors = np.linalg.norm([s.position_ecef for s in solutions] - truth, axis=1)
    return errors, np.array([s.error_bound_m for s in solutions])


def heading_errors_deg(outcome, start_s=0.0, end_s=1e5):
    """NaN for a solution that has no heading."""
    drive, found = outcome.drive, []
    for solution in outcome.between(start_s, end_s):
        second = np.array([(solution.time_ns - drive.start_ns) / SECOND])
        true = drive.motion.at(second, np.zeros(3))[1].apply([1, 0, 0])[0]
        attitude = (
            np.full((3, 3), np.nan) if solution.ecef_from_body is None else solution.ecef_from_body
        )
        own = attitude[:, 0] @ drive.motion.ecef_from_site
        found.append(np.degrees(np.angle(complex(*own[:2]) * complex(*true[:2]).conjugate())))
    return np.abs(found)


def assert_honest(outcome, start_s=0.0):
    """No wrong fix, and every error within its bound."""
    errors, bounds = errors_m(outcome, start_s)
    claimed = [s.status >= Status.CONVERGED for s in outcome.between(start_s)]
    assert np.all(errors <= bounds), np.c_[errors, bounds][errors > bounds]
    assert np.all(errors[claimed] < 0.3)
