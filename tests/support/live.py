"""The real daemon against the rig, with faults put in on the way."""

import contextlib
import itertools
import math
import time

import numpy as np
from pynmeagps import NMEAReader

from planefix import read_poses
from planefix.daemon.files.replay import Replay, captured_config
from planefix.daemon.pipeline.publisher import Publisher
from planefix.drivers.containers.capture.events import Topic
from planefix.drivers.containers.capture.reader import open_capture
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import DAY, SECOND
from planefix.simulator.launcher import Daemon
from planefix.simulator.rig import Rig
from tests.support.drives import street_drive, timeline_of


class Live:
    def __init__(self, folder, drive=None, lidar=False):
        self.folder, self.drive, self.lidar = folder, drive or street_drive(), lidar
        self.rig = Rig(folder, self.drive.greeting, self.drive.low_cost)
        self.config = self.drive.scenario.config().model_dump(mode="json", exclude_defaults=True)
        self.config |= self.rig.sections()
        self.config["base"]["retry_s"] = 0.2
        self.config["outputs"] = [
            {"format": "nmea", "to": f"file:{folder}/out.nmea"},
            {"format": "pose", "to": f"file:{folder}/out.pose"},
        ]
        if not lidar:
            del self.config["lidar"]
        self.environment = {}
        self.daemon = None

    def start(self, *arguments):
        arguments = arguments or ("run", "--capture", str(self.folder / "capture"))
        self.daemon = Daemon(self.folder, self.config, *arguments, environment=self.environment)
        self.daemon.wait_until_ready()

    def play(self, seconds, at=None, each=None, timeline=None):
        """`at` maps seconds to things to do then; `each` sends an item in place of the rig."""
        if self.daemon is None:
            self.start()
        actions = sorted((at or {}).items())

        def step(sent):
            while actions and actions[0][0] <= sent.second:
                actions.pop(0)[1]()
            (each or self.rig.send)(sent)

        timeline = timeline or (
            timeline_of(self.drive) if self.lidar else self.drive.timeline(False)
        )
        self.rig.play(itertools.takewhile(lambda sent: sent.second < seconds, timeline), each=step)
        self.seconds = seconds

    def close(self):
        if self.daemon:
            self.daemon.stop()
        self.rig.close()

    @property
    def log(self):
        return self.daemon.log_path.read_text()

    def wait_for(self, condition, seconds=60):
        deadline = time.monotonic() + seconds
        while not condition():
            assert time.monotonic() < deadline, self.log
            time.sleep(0.05)

    def fixes(self):
        """Second of the drive, quality and error of each GGA that has a time."""
        day = self.drive.leap.to_utc(self.drive.start_ns)[0]
        rows, days, previous = [], 0, 0.0
        for line in (self.folder / "out.nmea").read_bytes().splitlines():
            fields = line.decode().split(",")
            if fields[0] != "$GPGGA" or not fields[1]:
                continue
            of_day = 3600 * int(fields[1][:2]) + 60 * int(fields[1][2:4]) + float(fields[1][4:])
            days, previous = days + (of_day < previous - 80_000), of_day
            midnight_ns = self.drive.leap.to_gps((day + days) * DAY)
            second, error = (midnight_ns - self.drive.start_ns) / SECOND + of_day, math.nan
            if int(fields[6]):
                gga = NMEAReader.parse(line.replace(fields[1].encode(), b"000000.00"), validate=0)
                place = ecef(math.radians(gga.lat), math.radians(gga.lon), gga.alt + gga.sep)
                error = math.dist(place, self.drive.antenna_ecef(np.array([second]))[0])
            rows.append((second, int(fields[6]), error))
        return np.array([row for row in rows if row[0] < self.seconds])

    def qualities(self, start_s, end_s):
        return {int(quality) for second, quality, _ in self.fixes() if start_s <= second < end_s}

    def poses(self):
        return list(read_poses(self.folder / "out.pose"))

    def replayed(self):
        capture, parts = open_capture(self.folder / "capture"), []
        config = captured_config(capture)
        publisher = Publisher(config, [(config.output_for("pose"), parts.append)])
        for _ in Replay(capture, config, exact=True).run(config.settings(), publisher):
            pass
        return b"".join(parts)

    def captured(self, topic: Topic):
        return [
            event.data
            for event in open_capture(self.folder / "capture").events()
            if event.topic == topic
        ]

    def survived(self, *causes, replays=True):
        """It stayed up, kept NMEA coming and truthful, named each cause, and ended fixed."""
        assert self.daemon.process.poll() is None, self.log
        assert self.daemon.stop() == 0
        for cause in causes:
            assert cause in self.log
        assert "Traceback" not in self.log
        assert "internal error" not in self.log
        seconds, qualities, errors = self.fixes().T
        assert np.all(np.diff(seconds) > 0.09)
        assert len(seconds) > 7 * (self.seconds - seconds[0])
        assert np.all(errors[qualities == 4] < 0.3)
        assert 4 in qualities[seconds > self.seconds - 1.5], self.log
        if replays:
            assert self.replayed() == (self.folder / "out.pose").read_bytes()


@contextlib.contextmanager
def live(folder, **options):
    with contextlib.closing(Live(folder, **options)) as run:
        yield run
