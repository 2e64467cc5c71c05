"""What a few seconds of sensor data show."""

from collections import deque

from planefix.daemon.config.model import Config
from planefix.daemon.pipeline.frontend import Frontend
from planefix.drivers.containers.capture.events import CONTEXTS, Event
from planefix.drivers.transports.ntrip_reply import Mount
from planefix.fusion.common.arrays import Array
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.faults import Fault, Sensor
from planefix.fusion.measurements import BaseEpoch, Broadcast, Epoch, ImuBatch, Scan, WheelBatch
from planefix.fusion.sensors.gnss.observation_model import ObservationModel


class Evidence:
    def __init__(self, config: Config) -> None:
        self.config, self.frontend = config, Frontend(config)
        self.gnss = ObservationModel(config.settings())
        self.epochs: deque[Epoch] = deque(maxlen=50)
        self.base_epochs: deque[BaseEpoch] = deque(maxlen=10)
        self.imu: deque[ImuBatch] = deque(maxlen=1000)
        self.wheels: deque[WheelBatch] = deque(maxlen=500)
        self.turns: deque[Scan] = deque(maxlen=10)
        self.link_problems: dict[str, str] = {}
        self.ros_problems: list[Fault] = []
        self.mounts: list[Mount] = []
        self._first_ns: dict[str, int] = {}
        self.seconds = 0.0

    def add(self, event: Event) -> None:
        if event.data and event.topic not in CONTEXTS:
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
                case WheelBatch():
                    self.wheels.append(item)
                case Scan():
                    self.turns.append(item)
                case Broadcast():
                    self.gnss.orbits.add(item)

    def per_second(self, sensor: Sensor) -> float:
        """Bytes, or for the LiDAR datagrams."""
        frontend = self.frontend
        span_ns = frontend.heard_ns.get(sensor, 0) - self._first_ns.get(sensor, 0)
        count = frontend.received_bytes[sensor] or frontend.sources[sensor].counts["datagrams"]
        return count * SECOND / max(span_ns, SECOND)

    def position_ecef(self, compute: bool = False) -> Array | None:
        """The receiver's own. With `compute`, a single-point fix if there is none."""
        if own := self.frontend.receiver_position:
            return ecef(own.latitude, own.longitude, own.height_m)
        if compute and self.epochs:
            self.gnss.receive(self.epochs[-1])
            if fix := self.gnss.locate():
                return fix.position_ecef
        return None
