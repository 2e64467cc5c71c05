"""A track of another point at another rate, in a grid, as an SBET, and at a camera's marks."""

import csv
import datetime
import io
import json
import struct
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pyproj
import pytest
from pyubx2 import UBXMessage

import planefix
from planefix.analysis.score import Reference
from planefix.drivers.common.decoder import Options
from planefix.drivers.outputs import tracks
from planefix.drivers.outputs.coordinates import Grid
from planefix.drivers.outputs.geoid import Geoid
from planefix.drivers.receivers.stream import GnssStream
from planefix.fusion.common import gpstime
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND, WEEK
from planefix.fusion.settings import Mode
from planefix.fusion.solution import Solution, Status
from planefix.track_options import TrackOptions
from tests.support import ros
from tests.support.drives import CORNER, make_drive
from tests.support.formats import FORMATS, rinex

DRIVE = {"route": [CORNER[0], CORNER[2], {"length_m": 40}], "rover_rate_hz": 2}


def geotiff(path, undulation_m=-9.5):
    """Three by three nodes a degree apart, from 41 N 115 E, rising by a metre each degree east."""
    nodes = np.tile(np.arange(3, dtype="<f4") + undulation_m, 3).tobytes()
    keys = struct.pack("<16H", 1, 1, 0, 3, 1024, 0, 1, 2, 1025, 0, 1, 2, 2048, 0, 1, 4326)
    data = nodes + struct.pack("<9d", 1, 1, 0, 0, 0, 0, 115, 41, 0) + keys
    shorts = {
        256: 3,
        257: 3,
        258: 32,
        259: 1,
        262: 1,
        273: 8,
        277: 1,
        278: 3,
        279: 36,
        284: 1,
        339: 3,
    }
    tags = [
        *((tag, 3, 1, value) for tag, value in shorts.items()),
        (33550, 12, 3, 44),
        (33922, 12, 6, 68),
        (34735, 3, 16, 116),
    ]
    folder = struct.pack("<H", len(tags)) + b"".join(struct.pack("<2H2I", *tag) for tag in tags)
    path.write_bytes(b"II*\0" + struct.pack("<I", 8 + len(data)) + data + folder + bytes(4))
    return path


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    (drive := make_drive(**DRIVE)).write(folder := tmp_path_factory.mktemp("job"), with_lidar=False)
    config = drive.scenario.config().public()

    def solve(**options):
        return planefix.solve(folder / "rover.gps", folder / "base.rtcm3", config=config, **options)

    return drive, folder, solve


@pytest.fixture(scope="module")
def delivered(job):
    drive, folder, solve = job
    start_s = gpstime.to_week(drive.start_ns)[1]
    (folder / "marks.csv").write_text(
        "photo;time\n" + "".join(f"a;{start_s + s}\n" for s in (-5, 7.123456, 9.5, 900))
    )
    files = {
        kind: folder / f"out.{kind}" for kind in ("sbet", "tum", "csv", "pos_llh", "events", "gpx")
    }
    options = {
        "crs": 32650,
        "geoid": geotiff(folder / "a geoid.tif"),
        "origin": ros.origin_of(drive),
    }
    return solve(
        smooth=True, rate=40, point="vehicle", marks=folder / "marks.csv", **options, **files
    ), files


def truth(drive, seconds):
    place, attitude = drive.motion.at(seconds, np.zeros(3))
    return place, drive.motion.to_ecef(place), attitude


def test_the_rows_are_of_the_point_at_the_rate_in_the_grid_and_above_the_geoid(job, delivered):
    (drive, *_), (track, files) = job, delivered
    seconds = (track.time_ns - drive.start_ns) / SECOND
    assert set(np.diff(track.time_ns)) == {SECOND // 40}
    _, true_ecef, attitude = truth(drive, seconds)
    errors_m = np.linalg.norm(track.position_ecef_m - true_ecef, axis=1)
    assert np.all(errors_m < track.error_bound_m)
    assert np.percentile(errors_m, 90) < 0.06
    to_grid = pyproj.Transformer.from_crs(4978, pyproj.CRS(32650).to_3d())
    east, north, up = to_grid.transform(*track.position_ecef_m.T)
    assert np.c_[track["easting_m"], track["northing_m"]] == pytest.approx(
        np.c_[east, north], abs=1e-4
    )
    assert up - track["sea_level_height_m"] == pytest.approx(
        track["longitude_deg"] - 115 - 9.5, abs=1e-4
    )
    heading_errors = (
        track["heading_deg"] - 90 + attitude.as_euler("xyz", degrees=True)[:, 2] + 180
    ) % 360 - 180
    assert np.all(np.abs(heading_errors[80:]) < 4 * track["sigma_heading_deg"][80:])
    assert np.nanmedian(track["sigma_heading_deg"]) < 1 < np.nanmedian(track["sigma_roll_deg"])
    track.to_csv(again := files["csv"].with_name("again.csv"))
    assert again.read_bytes() == files["csv"].read_bytes()
    assert all("datum" in files[kind].read_text() for kind in ("tum", "pos_llh", "gpx"))


def test_the_sbet_has_north_west_up_velocities_and_a_body_that_is_right_and_down(job, delivered):
    (drive, *_), (_, files) = job, delivered
    records = np.fromfile(files["sbet"]).reshape(-1, 17)[40:-10]
    seconds, zero = records[:, 0] - gpstime.to_week(drive.start_ns)[1], np.zeros(3)
    _, true_ecef, attitude = truth(drive, seconds)
    assert np.abs([ecef(*row[1:4]) for row in records] - true_ecef).max() < 0.1
    east, north, up = (velocity := drive.motion.velocity(seconds, zero)).T
    assert np.abs(records[:, 4:7] - np.c_[north, -east, up]).max() < 0.1
    roll, nose_down, yaw = attitude.as_euler("xyz").T
    assert np.abs(records[:, 7:10] - np.c_[roll, -nose_down, np.pi / 2 - yaw]).max() < 0.01
    push = attitude.inv().apply(np.gradient(velocity, seconds, axis=0)) * [1, -1, -1]
    assert np.median(np.abs(records[:, 11:14] - push), axis=0).max() < 0.1
    turning = records[:, 16].argmin()
    assert (records[turning, 12] < -1, records[turning, 16]) == (
        True,
        pytest.approx(-np.gradient(yaw, seconds).max(), abs=0.02),
    )
    accuracy = np.fromfile(files["sbet"].with_suffix(".smrmsg")).reshape(-1, 10)[40:-10]
    assert accuracy[:, 0].tolist() == records[:, 0].tolist()
    assert np.median(accuracy[:, 7]) == pytest.approx(120, abs=5)  # the mounting's roll, in minutes
    assert (
        f"gps week: {drive.start_ns // WEEK}" in files["sbet"].with_name("out.sbet.txt").read_text()
    )


def test_every_mark_has_a_row_and_one_outside_the_drive_is_empty(job, delivered):
    (drive, *_), (track, files) = job, delivered
    rows = list(csv.DictReader(files["events"].open()))
    assert [row["status"] for row in rows] == ["none", "fixed", "fixed", "none"]
    assert (rows[0]["x"], rows[1]["gps_tow"][-6:], list(rows[0])) == (
        "",
        "123456",
        list(track.columns),
    )
    found = [[float(row[axis]) for axis in "xyz"] for row in rows[1:3]]
    assert np.abs(found - truth(drive, np.array([7.123456, 9.5]))[1]).max() < 0.05
    assert any(text.startswith("2 marks fall") for text in track.warnings)


@pytest.mark.parametrize("kind", ["tum", "csv", "pos_llh", "degrees", "plain-tum", "track"])
def test_a_track_agrees_with_itself_in_each_form_of_a_reference(delivered, tmp_path, kind):
    track, files = delivered
    columns = [track[name] for name in ("gps_tow", "latitude_deg", "longitude_deg", "height_m")]
    np.savetxt(
        tmp_path / "degrees",
        np.transpose(columns),
        "%.9f",
        ",",
        header="gps_tow,Latitude,Longitude,Height",
    )
    np.savetxt(tmp_path / "plain-tum", np.loadtxt(files["tum"]))
    found = track.compare(track if kind == "track" else files.get(kind, tmp_path / kind))
    assert (found.epochs, found.max_m < 0.001) == (len(track), True)
    with pytest.raises(planefix.InputError, match="needs --origin"):
        Reference.read(tmp_path / "plain-tum")


def test_smoothed_without_an_imu_is_interpolated_between_two_times_and_its_bag_is_a_reference(job):
    drive, folder, solve = job
    start = gpstime.to_calendar(drive.time_ns(2)).isoformat()
    end_s = gpstime.to_week(drive.time_ns(12))[1]
    track = solve(mode="r", smooth=True, rate=10, start=start, end=end_s, bag=folder / "a.mcap")
    seconds = (track.time_ns - drive.start_ns) / SECOND
    assert (seconds[0], seconds[-1], len(track), track.fixed.all()) == (2, 12, 101, True)
    assert np.linalg.norm(track.position_ecef_m - drive.antenna_ecef(seconds), axis=1).max() < 0.08
    assert track.compare(folder / "a.mcap").max_m < 0.002


@pytest.mark.parametrize("version", [2.11, 3.04])
def test_rinex_events_are_read_in_any_order_and_counted(tmp_path, version):
    text, first_ns = (
        rinex(version, FORMATS["rinex-3"].samples()[:4]),
        FORMATS["rinex-3"].samples()[0][1],
    )
    for second in 2.5, 0.1234567:
        day = gpstime.to_calendar(first_ns)
        date = f"> {day:%Y %m %d %H %M}" if version > 3 else f" {day:%y %m %d %H %M}"
        text += f"{date}{second:11.7f}  5  0\n".encode()
    (tmp_path / "a").write_bytes(text)
    context, items = FORMATS["rinex-3"].open(tmp_path / "a").read(None)
    assert list(items)
    assert (sorted(t - first_ns for t in context.marks_ns), +context.damage) == (
        [123_456_700, 2_500_000_000],
        {},
    )


@pytest.mark.parametrize(
    ("rising", "base", "found_ns"),
    [(False, 1, 2_000_000_007), (True, 1, 10**9), (False, 2, 20_000_000_007)],
)
def test_a_ublox_mark_has_its_edge_and_its_time_base(rising, base, found_ns):
    fields = {"newFallingEdge": 1, "newRisingEdge": 1, "timeBase": base, "wnR": 2400, "wnF": 2400}
    fields |= {"towMsR": 1000, "towMsF": 2000, "towSubMsF": 7}
    stream = GnssStream(None, Options(rising_marks=rising))
    for valid in 1, 0:
        stream.feed(UBXMessage("TIM", "TIM-TM2", 0, time=valid, **fields).serialize())
    assert (stream.marks_ns, stream.damage["marks_without_time"]) == ({2400 * WEEK + found_ns}, 1)


@pytest.mark.parametrize("step_s", [0.1, 1, 30])
def test_lines_break_at_a_gap_and_at_the_date_line(step_s):
    first = Solution(0, np.zeros(3), np.zeros(3), np.eye(3), Status.FIXED, Mode.R, 0)
    places = {0: 179.7, 1: 179.8, 2: 179.9, 3: -179.9, 4: -179.8, 44: -179.7, 45: -179.6}
    found = {}
    for kind in tracks.Gpx, tracks.GeoJson, tracks.Kml:
        writer = kind(file := io.BytesIO())
        for k, degrees in places.items():
            writer.add(
                replace(
                    first,
                    time_ns=2400 * WEEK + round(k * step_s * SECOND),
                    position_ecef=ecef(0.0, np.radians(degrees), 0.0),
                )
            )
        writer.close()
        found[kind] = file.getvalue()
    assert [
        len(part) for part in ElementTree.fromstring(found[tracks.Gpx]).findall(".//{*}trkseg")
    ] == [3, 2, 2]
    assert [
        len(f["geometry"]["coordinates"]) for f in json.loads(found[tracks.GeoJson])["features"]
    ] == [3, 2, 2]
    assert found[tracks.Kml].count(b"<LineString>") == 3


def test_a_grid_in_feet_gives_metres_and_no_datum_is_transformed(tmp_path):
    place = np.radians([37.4, -122.1])
    assert Grid("EPSG:2227").metres(*place) == pytest.approx(
        Grid("epsg:26943").metres(*place), abs=0.01
    )
    assert Grid("27700").metres(*np.radians([49, -2])) == pytest.approx(
        (400_000, -100_000), abs=1e-3
    )
    assert (Grid("27700").is_classical, Grid("25832").is_classical) == (True, False)
    assert Geoid(geotiff(tmp_path / "a.tif")).undulation_m(*place) is None


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rate_hz": 0}, "the rate must"),
        ({"point": "roof"}, "the point must"),
        ({"start": "noon"}, "is not a GPS time"),
        ({"start": datetime.datetime(2025, 1, 1, tzinfo=datetime.UTC)}, "with no zone"),
        ({"start": "2025-01-02", "end": "2025-01-01"}, "before the start"),
        ({"origin": (139, 35, 0)}, "needs a latitude"),
        ({"crs": "EPSG:4326"}, "not a projected CRS"),
        ({"crs": "EPSG:1"}, "not a known CRS"),
    ],
)
def test_a_wrong_option_is_refused_with_its_cause(options, cause):
    with pytest.raises(planefix.InputError, match=cause):
        assert TrackOptions(**options).coordinates


def test_a_wrong_mapping_or_no_marks_is_refused(job):
    _, folder, solve = job
    with pytest.raises(planefix.InputError, match=r"the config's imu\.grade"):
        planefix.solve(folder / "rover.gps", config={"imu": {"grade": "best"}})
    with pytest.raises(planefix.InputError, match="has no event marks"):
        solve(events=folder / "none.csv")
    assert not (folder / "none.csv").exists()
