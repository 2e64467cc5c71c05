"""Short simulated drives, and the pipeline on a simulated clock."""

import functools
from dataclasses import dataclass, field

import numpy as np

from planefix.analysis.score import score
from planefix.daemon.config.model import Config
from planefix.daemon.config.sensors import Lidar
from planefix.daemon.pipeline.frontend import Frontend
from planefix.daemon.pipeline.health import Expected
from planefix.daemon.pipeline.jobs import Fuser
from planefix.daemon.pipeline.pipeline import Pipeline, Sinks
from planefix.daemon.pipeline.publisher import Publisher
from planefix.drivers.containers.capture.events import Event, Topic, pack_datagram
from planefix.drivers.messages import words
from planefix.drivers.outputs.pose_reader import PoseReader
from planefix.fusion.common.gpstime import SECOND
from planefix.simulator.accessories import DBC
from planefix.simulator.drive import Drive
from planefix.simulator.scenario import Scenario

STREET = {
    "wait_s": 1,
    "route": [{"length_m": 50}, {"length_m": 230, "street": "canyon"}],
    "errors": {"roughness": 0},
}
CORNER = [
    {"length_m": 50},
    {"length_m": 70, "street": "canyon"},
    {"length_m": 24, "speed_mps": 5, "turn_deg": 90},
    {"length_m": 100, "street": "canyon"},
]


def amended(drive, **changes):
    """The drive's config with keys changed; `__` stands for the dot."""
    values = drive.scenario.config().public()
    for key, value in changes.items():
        *sections, name = key.split("__")
        functools.reduce(lambda place, section: place.setdefault(section, {}), sections, values)[
            name
        ] = value
    return Config.model_validate(values)


def make_drive(**changes):
    return Drive(Scenario.model_validate(STREET | changes))


@functools.cache
def street_drive():
    return make_drive()


@functools.cache
def corner_drive():
    return make_drive(route=CORNER)


@functools.cache
def timeline_of(drive):
    return list(drive.timeline())


@dataclass
class Outcome:
    drive: Drive
    solutions: list = field(default_factory=list)
    poses: list = field(default_factory=list)
    faults: set = field(default_factory=set)
    fuser: Fuser = None

    def between(self, start_s, end_s=1e5):
        return [
            s
            for s in self.solutions
            if self.drive.time_ns(start_s) <= s.time_ns < self.drive.time_ns(end_s)
        ]

    def score(self, start_s=0, end_s=1e5):
        return score(self.between(start_s, end_s), self.drive.reference())

    def pose_errors(self):
        poses = [pose for pose in self.poses if pose.status != "none"]
        truth = self.drive.antenna_ecef(
            np.array([(p.time_ns - self.drive.start_ns) / SECOND for p in poses])
        )
        return poses, np.linalg.norm([p.position_ecef_m for p in poses] - truth, axis=1)


def fuse(
    drive,
    timeline=None,
    mode=None,
    config=None,
    tamper=lambda item: item,
    started=lambda fuser: None,
):
    """`tamper` may change each item on its way to the estimator. `started` is given the fuser."""
    config = (config or drive.scenario.config()).with_mode(mode)
    config = config if config.lidar else config.model_copy(update={"lidar": Lidar()})
    outcome, reader, jobs = Outcome(drive, fuser=Fuser(config.settings())), PoseReader(), []
    started(outcome.fuser)
    output = config.output_for("pose").model_copy(update={"rate_hz": 10})
    publisher = Publisher(config, [(output, lambda data: outcome.poses.extend(reader.feed(data)))])
    sinks = Sinks(publisher, jobs.append, lambda found: outcome.faults.update(map(words, found)))
    pipeline = Pipeline(config, Frontend(config), Expected(None, False, False, False), sinks)
    pipeline.handle(Event(Topic.ROVER, 0, drive.greeting))
    if drive.low_cost:
        pipeline.handle(Event(Topic.WHEELS_CONTEXT, 0, DBC.encode()))
    for second, topic, data in timeline_of(drive) if timeline is None else timeline:
        data = pack_datagram(b"\x7f\0\0\x01", 6699, data) if topic == Topic.LIDAR else data
        pipeline.handle(Event(topic, round(second * SECOND), data))
        while jobs:
            result = outcome.fuser.run([tamper(item) for item in jobs.pop(0)])
            pipeline.accept(result)
            outcome.solutions += result.solutions
    pipeline.close()
    return outcome
