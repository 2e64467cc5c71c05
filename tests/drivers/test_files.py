"""RINEX, tables and geoid grids, as people and other programs save them."""

import bz2
import gzip
import math
import struct
import subprocess
from pathlib import Path

import hatanaka
import numpy as np
import pytest

from planefix.drivers.common.errors import InputError
from planefix.drivers.common.reports import ReceiverPosition
from planefix.drivers.containers.files import read_bytes
from planefix.drivers.containers.table import Layout, read_columns
from planefix.drivers.imus.table import ImuTable
from planefix.drivers.outputs.geoid import Geoid
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations, station
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.common.signals import BAND_COUNT
from planefix.fusion.measurements import Ephemeris
from tests.support.drives import street_drive
from tests.support.outside import data, lacking, program
from tests.support.rinex import navigation_text, observation_text

PACKINGS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "crlf and bom": lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
    "utf-16": lambda text: text.decode().encode("utf-16"),
    "hatanaka": lambda text: hatanaka.compress(text, compression="none"),
    "hatanaka.gz": hatanaka.compress,
    "hatanaka.Z": lambda text: hatanaka.compress(text, compression="Z"),
}


@pytest.mark.parametrize("version", [2.11, 3.04, 4.0])
@pytest.mark.parametrize("packing", PACKINGS)
def test_observations_in_every_version_and_packing(version, packing, tmp_path):
    drive = street_drive()
    (tmp_path / "obs").write_bytes(PACKINGS[packing](observation_text(drive, version, 5).encode()))
    epochs = list(Observations(header.load(tmp_path / "obs")))
    assert [epoch.time_ns for epoch in epochs] == [
        drive.time_ns(second) for second in drive.epoch_seconds[:5]
    ]
    expected = drive.epochs[4][drive.epochs[4]["key"] < 64 * BAND_COUNT]
    for name in ("key", "code_m", "phase_cycles", "cn0_dbhz"):
        np.testing.assert_allclose(epochs[4].signals[name], expected[name], atol=6e-4, rtol=0)


@pytest.mark.parametrize("version", [2.11, 3.04, 4.0])
def test_navigation_in_every_version(version, tmp_path):
    sent = street_drive().ephemerides[:12]
    other_kind = navigation_text(sent[:1], 4).partition("HEADER\n")[2].replace("LNAV", "CNAV") * (
        version == 4
    )
    (tmp_path / "nav").write_text(navigation_text(sent, version) + other_kind)
    found, skipped = read_navigation(header.load(tmp_path / "nav"))
    assert ([(e.satellite, e.toe_ns) for e in found], skipped) == (
        [(e.satellite, e.toe_ns) for e in sent],
        0,
    )
    np.testing.assert_allclose(
        [(e.m0, e.node_rate, e.af1) for e in found],
        [(e.m0, e.node_rate, e.af1) for e in sent],
        rtol=1e-11,
    )


def test_rinex_2_from_convbin_reads_like_its_rinex_3(tmp_path):
    read = {}
    for version in ("2.11", "3.04"):
        obs, nav = tmp_path / f"{version}.obs", tmp_path / f"{version}.nav"
        command = [program("convbin"), "-r", "nov", "-v", version, "-o", obs, "-n", nav]
        subprocess.run(
            [*command, data("novatel-rtcm-pair/oemv_200911218.gps")],
            check=True,
            capture_output=True,
        )
        orbits = [
            item for item in read_navigation(header.load(nav))[0] if isinstance(item, Ephemeris)
        ]
        read[version] = (
            orbits,
            [
                e.signals[["key", "code_m", "phase_cycles"]].tolist()
                for e in Observations(header.load(obs))
            ],
        )
    assert read["2.11"] == read["3.04"]
    assert len(read["2.11"][1]) == 46


def test_the_antenna_height_is_added_to_the_header_position(tmp_path):
    lines = f"{6378137:14.4f}{0:14.4f}{0:14.4f}{'':18}APPROX POSITION XYZ\n"
    lines += f"{1.5:14.4f}{0:14.4f}{0:14.4f}{'':18}ANTENNA: DELTA H/E/N\n"
    (tmp_path / "obs").write_text(
        observation_text(street_drive(), 3.04, 1).replace("G    6", lines + "G    6")
    )
    assert station(header.load(tmp_path / "obs")).position_ecef == pytest.approx((6378138.5, 0, 0))


def test_a_file_that_unpacks_past_the_limit_is_refused(tmp_path):
    (tmp_path / "bomb").write_bytes(gzip.compress(bytes(5 << 20)))
    with pytest.raises(InputError, match="limit of 1 MB"):
        read_bytes(tmp_path / "bomb", 1 << 20)


TABLE = "time,ax,ay\n116400.25,-1.5,2\n116400.5,0.125,3e-2\n"


@pytest.mark.parametrize(
    "content",
    [
        TABLE.encode("utf-8-sig"),
        TABLE.encode("utf-16"),
        TABLE.encode("utf-16-be"),
        TABLE.replace("ay\n", "ay\ns,m/s2,m/s2\n# parked\n").encode(),
        TABLE.replace("\n", "\r\n").encode(),
        TABLE.replace("\n", "\r").encode(),
        TABLE.replace(",", "\t").encode(),
        TABLE.replace(",", "   ").encode(),
        TABLE.replace(",", ";").replace(".", ",").encode(),
        TABLE.replace(",", ";").replace(".", ",").replace("116400", "116.400").encode(),
        b'"Time (s)","AX [m/s\xb2]","ay"\n"116400,25","-1,5","2"\n\n,,\n"116400,5","0,125","0,03"',
        b"Drive of 3 March, morning\n\n" + TABLE.encode() + b"116400.75,0.1",
    ],
)
def test_tables_as_they_are_saved(content, tmp_path):
    (tmp_path / "t.csv").write_bytes(content)
    expected = [[2, 116400.25, -1.5], [0.03, 116400.5, 0.125]]
    assert read_columns(tmp_path / "t.csv", ("ay", "time", "ax")).tolist() == expected
    assert read_columns(tmp_path / "t.csv", (3, 1, 2)).tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,ax,ay\n1,n/a,2\n", "line 2: not a number"),
        (TABLE.replace(".", ","), "line 2: more values than columns"),
        ("time,ax,ay\n1,2\n3,4\n", "line 2: too few columns"),
        (TABLE.replace("time", "times"), "no column named time .* is it times"),
        ("time,ax,ay\n", "no rows"),
    ],
)
def test_a_bad_table_gives_line_and_cause(text, message, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_columns(tmp_path / "t.csv", ("time", "ax", "ay"))


@pytest.mark.parametrize(
    ("units", "scale", "row"),
    [
        (("s", "m/s2", "rad/s"), "gps_tow", lambda t: [(604_799.98 + t) % 604_800, 9.80665, 0.1]),
        (
            ("ms", "g", "deg/s"),
            "gps",
            lambda t: [(2300 * 604_800 - 0.02 + t) * 1e3, 1, math.degrees(0.1)],
        ),
        (
            ("s", "m/s", "rad"),
            "unix",
            lambda t: [315_964_782 + 2300 * 604_800 - 0.02 + t, 0.0980665, 0.001],
        ),
    ],
)
def test_imu_units_and_time_scales(units, scale, row, tmp_path):
    (tmp_path / "imu").write_text(
        "".join("{!r},0,0,{!r},0,0,{!r}\n".format(*row(k / 100)) for k in range(6))
    )
    (batch,) = ImuTable(tmp_path / "imu", Layout(range(1, 8), units, scale)).batches(2300 * WEEK)
    np.testing.assert_allclose(
        batch.time_ns - 2300 * WEEK, np.arange(-2, 4) * SECOND / 100, atol=1000
    )
    np.testing.assert_allclose(batch.motion, [[0, 0, 9.80665, 0, 0, 0.1]] * 6, rtol=1e-4)
    with pytest.raises(InputError, match="not 1 g"):
        ImuTable(
            tmp_path / "imu",
            Layout(range(1, 8), (units[0], "g" if units[1] != "g" else "m/s2", units[2]), scale),
        )


def test_a_geoid_grid_is_interpolated_and_ends_at_its_edges(tmp_path):
    (tmp_path / "g.gtx").write_bytes(
        struct.pack(">4d2i6f", -10, 350, 2, 5, 2, 3, 0, 10, -88.8888, 20, 30, 40)
    )
    geoid = Geoid(tmp_path / "g.gtx")
    found = [
        geoid.undulation_m(*np.radians(place))
        for place in ((-9.5, -7.5), (-9, -2), (0, -8), (-9, 20))
    ]
    assert found == [pytest.approx(10), None, None, None]
    (tmp_path / "g.gtx").write_text("latitude longitude height, and enough text for a header")
    with pytest.raises(InputError, match="not a GTX"):
        Geoid(tmp_path / "g.gtx")


def test_egm96_agrees_with_a_real_receivers_undulation():

    if not (grid := Path("/usr/share/proj/egm96_15.gtx")).exists():
        lacking("Debian's proj-data")
    items = GnssStream().feed(data("novatel-logs/novatel.bin").read_bytes())
    own = next(item for item in items if isinstance(item, ReceiverPosition))
    assert Geoid(grid).undulation_m(own.latitude, own.longitude) == pytest.approx(
        own.undulation_m, abs=0.5
    )
