"""Inside the virtual machine: a simulated drive into the service, whose NMEA must show a true fix."""

import math
import os
import socket
import tempfile
import time
import tty
from pathlib import Path

import numpy as np

from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import DAY, SECOND
from planefix.simulator.drive import Drive
from planefix.simulator.rig import Rig
from planefix.simulator.scenario import Scenario


def degrees(field):
    return float(field) // 100 + float(field) % 100 / 60


drive = Drive(Scenario.model_validate({"route": [{"length_m": 300}], "rover_rate_hz": 1}))
timeline = list(drive.timeline(False))
rig = Rig(Path(tempfile.mkdtemp()), drive.greeting)
rig.serial.unplug()
cable = os.open("/dev/hvc0", os.O_RDWR | os.O_NOCTTY | os.O_NONBLOCK)
tty.setraw(cable)
rig.serial._ends = (cable,)
rig.caster.close()
rig.caster.port = 2101
rig.caster.open()
with socket.create_connection(("127.0.0.1", 10110)) as nmea:
    nmea.setblocking(False)
    heard = bytearray()

    def step(sent):
        rig.send(sent)
        try:
            heard.extend(nmea.recv(65536))
        except BlockingIOError:
            pass

    time.sleep(4)  # for the service's next try at the caster
    rig.play(timeline, each=step)
rig.close()

rows = [line.split(",") for line in heard.decode().split("\r\n")[:-1]]
fixes = [row for row in rows if row[0] == "$GPGGA" and row[6] == "4"]
midnight_ns = drive.leap.to_gps(drive.leap.to_utc(drive.start_ns)[0] * DAY)
errors_m = []
for row in fixes:
    of_day_s = 3600 * int(row[1][:2]) + 60 * int(row[1][2:4]) + float(row[1][4:])
    true = drive.antenna_ecef(np.array([(midnight_ns - drive.start_ns) / SECOND + of_day_s]))[0]
    latitude, longitude = (math.radians(degrees(row[k])) for k in (2, 4))
    errors_m.append(math.dist(true, ecef(latitude, longitude, float(row[9]) + float(row[11]))))
print(f"{len(fixes)} fixes, the worst {max(errors_m, default=math.nan):.3f} m out")
assert len(fixes) > 50
assert max(errors_m) < 0.15
