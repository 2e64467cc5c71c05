"""One short recording in every format that an input can have, written from any choice of its samples."""

import binascii
import functools
import io
import struct
from typing import NamedTuple

import numpy as np

from planefix.daemon.config.model import Config
from planefix.daemon.files.readers import GnssFile
from planefix.daemon.files.sensors import ImuFile, LidarFile, WheelFile
from planefix.drivers.common.decoder import stamps_of
from planefix.drivers.containers.pcap import PcapWriter
from planefix.drivers.wheels.files import candump_line
from planefix.fusion.common import gpstime, signals
from planefix.fusion.common.gpstime import SECOND
from planefix.fusion.measurements import Epoch, ImuBatch, Scan, WheelBatch
from planefix.simulator import novatel, rtcm, ublox
from tests.support import bags
from tests.support.drives import street_drive
from tests.support.rinex import observation_text

COUNT = 80  # samples


def unix_ns(time_ns):
    return street_drive().leap.to_unix_ns(int(time_ns))


def _signals(k):
    return street_drive().epochs[k]


def rinex(version, samples, height_m=None):
    class Drive:
        epoch_seconds, epochs = np.array([t for _, t in samples]), [_signals(k) for k, _ in samples]
        time_ns = staticmethod(int)

    text = observation_text(Drive, version, len(samples))
    if height_m is not None:
        marker = "".join(f"{value:14.4f}" for value in street_drive().antenna_ecef(np.zeros(1))[0])
        lines = (
            f"{marker:60}APPROX POSITION XYZ\n{f'{height_m:14.4f} 0 0':60}ANTENNA: DELTA H/E/N\n"
        )
        text = text.replace("\n", "\n" + lines, 1)
    return text.encode()


def _bytes(encode):
    return lambda path, samples: path.write_bytes(b"".join(encode(k, t) for k, t in samples))


def _table(head, row):
    def write(path, samples):
        lines = (f"{gpstime.to_week(t)[1]:.4f},{row}\n" for _, t in samples)
        path.write_text(f"time,{head}\n" + "".join(lines))

    return write


def _bag(container, step_ns, message):
    def write(path, samples):
        start_ns = street_drive().start_ns
        entries = [("/a", unix_ns(start_ns + k * step_ns), message(unix_ns(t))) for k, t in samples]
        bags.write_bag(path, entries, container)

    return write


def _cloud(stamp_ns):
    turn = np.linspace(0, 6.2, 50)
    xyz = np.array([np.cos(turn), np.sin(turn), 0 * turn]) * 10
    layout = [(name, "<f4") for name in ("x", "y", "z", "time")]
    return bags.cloud(stamp_ns, bags.points(xyz, layout, time=(turn - 6.2) / 64))


def _span_imu(path, samples):
    increments = np.tile([0, 0, 0.098, 0, 0, 0], (len(samples), 1))
    path.write_bytes(b"".join(novatel.imu_logs([t for _, t in samples], increments)))


def _name(signal):
    return signals.satellite_name(signals.satellite_of(signal["key"]))


def _sbf(k, time_ns):
    """MeasEpoch, with the L1 pseudoranges of GPS."""
    first = [s for s in _signals(k) if s["wavelength_m"] < 0.2 and _name(s)[0] == "G"]
    body = struct.pack("<6B", len(first), 20, 12, 0, 0, 0)
    for signal in first:
        high, low = divmod(round(signal["code_m"] * 1e3), 1 << 32)
        number = int(_name(signal)[1:])
        body += struct.pack("<4BIiHbBH2B", 0, 0, number, high, low, 0, 0, 0, 140, 99, 0, 0)
    week, seconds = gpstime.to_week(time_ns)
    block = struct.pack("<2HIH", 4027, len(body) + 14, round(seconds * 1e3), week) + body
    return b"$@" + struct.pack("<H", binascii.crc_hqx(block, 0)) + block


class Format(NamedTuple):
    reader: type
    kind: type
    step_ns: int
    write: object
    reach_ns: int = 365 * gpstime.DAY  # the furthest that its stamps can be wrong

    def samples(self):
        return [(k, street_drive().start_ns + k * self.step_ns) for k in range(COUNT)]

    def open(self, path, **config):
        return self.reader(path, Config.model_validate(config))

    def times_ms(self, reading):
        """From the start."""
        stamps = [
            t for item in reading.items if isinstance(item, self.kind) for t in stamps_of(item)
        ]
        return [round((time_ns - street_drive().start_ns) / 1e6) for time_ns in stamps]


_TENTH, _HUNDREDTH, _DAYS = SECOND // 10, SECOND // 100, 2 * gpstime.DAY
_gnss = functools.partial(Format, GnssFile, Epoch, SECOND)
_imu = functools.partial(Format, ImuFile, ImuBatch, _HUNDREDTH)
_wheels = functools.partial(Format, WheelFile, WheelBatch, 2 * _HUNDREDTH)
FORMATS = {
    "rinex-2": _gnss(lambda path, samples: path.write_bytes(rinex(2.11, samples))),
    "rinex-3": _gnss(lambda path, samples: path.write_bytes(rinex(3.04, samples))),
    "novatel": _gnss(_bytes(lambda k, t: novatel.log(140, t, novatel.range_body(_signals(k))))),
    "ublox": _gnss(_bytes(lambda k, t: ublox.rawx(t, _signals(k)))),
    "septentrio": _gnss(_bytes(_sbf)),
    "rtcm": _gnss(_bytes(lambda k, t: b"".join(rtcm.epoch_messages(t, _signals(k)))), _DAYS),
    "imu-span": _imu(_span_imu),
    "imu-table": _imu(_table("ax,ay,az,gx,gy,gz", "0,0,9.8,0,0,0"), _DAYS),
    "imu-bag": _imu(_bag("ros1", _HUNDREDTH, lambda ns: bags.imu(ns, [0, 0, 9.8, 0, 0, 1.0]))),
    "wheels-table": _wheels(_table("speed", "3.6"), _DAYS),
    "wheels-candump": _wheels(
        _bytes(lambda _, t: candump_line(unix_ns(t) / SECOND, 0x7E8, b"\x03\x41\x0d\x20"))
    ),
    "wheels-bag": _wheels(_bag("mcap", 2 * _HUNDREDTH, lambda ns: bags.twist("Odometry", ns, 3.6))),
    "clouds": Format(LidarFile, Scan, _TENTH, _bag("sqlite3", _TENTH, _cloud)),
}


def pcap_of(packets):
    writer = PcapWriter(file := io.BytesIO())
    for unix_s, payload in packets:
        writer.write(unix_s, b"\x7f\0\0\x01", 2368, payload)
    return file.getvalue()


def pcapng_block(kind, body, order="<"):
    size = struct.pack(order + "I", 12 + len(body := body + bytes(-len(body) % 4)))
    return struct.pack(order + "I", kind) + size + body + size
