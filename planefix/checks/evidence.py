"""What a few seconds of sensor data show."""

from collections import deque
from typing import NamedTuple

import numpy as np

from daemon.config import Config
from daemon.frontend import Frontend
from drivers.capture.events import Event, Topic
from drivers.lidar.points import Turn
from drivers.transport.ntrip_reply import Mount
from fusion.arrays import Array
from fusion.frames import ecef
from fusion.gnss.update import GnssUpdate
from fusion.gpstime import SECOND
from fusion.measurements import BaseEpoch, Ephemeris, Epoch, ImuBatch


class Verdict(NamedTuple):
    level: str  # ok, note, WARN or FAIL
    subject: str
    finding: str
    remedy: str = ""


def judge(good: bool, subject: str, finding: str, remedy: str, otherwise: str = "FAIL") -> Verdict:
    return Verdict("ok" if good else otherwise, subject, finding, remedy)


class Evidence:
    def __init__(self, config: Config) -> None:
        self.config, self.frontend = config, Frontend(config)
        self.gnss = GnssUpdate(config.settings())
        self.epochs: deque[Epoch] = deque(maxlen=50)
        self.base_epochs: deque[BaseEpoch] = deque(maxlen=10)
        self.imu: deque[ImuBatch] = deque(maxlen=1000)
        self.turns: deque[Turn] = deque(maxlen=10)
        self.link_problems: dict[str, str] = {}
        self.mounts: list[Mount] = []
        self._first_ns: dict[str, int] = {}
        self.seconds = 0.0

    def add(self, event: Event) -> None:
        if event.data:
            self._first_ns.setdefault(event.topic, event.arrival_ns)
            self.seconds = (event.arrival_ns - min(self._first_ns.values())) / SECOND
        for item in self.frontend.handle(event):
            match item:
                case Epoch():
                    self.epochs.append(item)
                case BaseEpoch():
                    self.base_epochs.append(item)
                case ImuBatch():
                    self.imu.append(item)
                case Turn():
                    self.turns.append(item)
                case Ephemeris():
                    self.gnss.orbits.add(item)

    def per_second(self, topic: Topic) -> float:
        """Bytes, or for the LiDAR datagrams."""
        span_ns = self.frontend.heard_ns.get(topic, 0) - self._first_ns.get(topic, 0)
        return self.frontend.received[topic] * SECOND / max(span_ns, SECOND)

    def position_ecef(self, compute: bool = False) -> Array | None:
        """The receiver's own. With `compute`, a single-point fix if there is none."""
        if own := self.frontend.receiver_position:
            return ecef(own.latitude, own.longitude, own.height_m)
        if compute and self.epochs:
            self.gnss.receive(self.epochs[-1])
            if fix := self.gnss.locate(np.zeros(3)):
                return fix.position_ecef
        return None
