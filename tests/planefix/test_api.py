"""`planefix.solve`, and what is written after the drive."""

import csv
import re
import subprocess
import sys
from xml.etree import ElementTree

import laspy
import numpy as np
import pyproj
import pytest

import planefix
from benchmarks.after_the_drive import wall_thicknesses_m
from planefix.drivers.outputs.las import zone_epsg
from planefix.fusion.common.frames import ecef
from planefix.fusion.common.gpstime import SECOND
from tests.support import outside
from tests.support.browser import rendered
from tests.support.drives import CORNER, make_drive
from tests.support.outside import ROOT, data, program

PAIR = "novatel-rtcm-pair/oemv_200911218.gps", "novatel-rtcm-pair/testglo.rtcm3"


@pytest.fixture(scope="module")
def track():
    return planefix.solve(*map(data, PAIR))


def test_the_track_holds_and_writes_what_the_command_writes(track, tmp_path):
    kinds = "pos", "pos_llh", "csv", "kml", "gpx", "geojson", "tum"
    flags = [word for kind in kinds for word in (f"--{kind.replace('_', '-')}", tmp_path / kind)]
    done = outside.planefix("solve", "--rover", data(PAIR[0]), "--base", data(PAIR[1]), *flags)
    for kind in kinds:
        getattr(track, f"to_{kind}")(str(tmp_path / "own"))
        assert (tmp_path / "own").read_bytes() == (tmp_path / kind).read_bytes(), kind
    assert all(warning in done.stderr for warning in track.warnings) and track.warnings
    rows, frame = (
        list(csv.DictReader((tmp_path / "csv").read_text().splitlines())),
        track.to_pandas(),
    )
    assert (list(frame), len(track), str(frame.index[0])[:10]) == (list(rows[0]), 46, "2009-12-18")
    assert track["status"].tolist() == [row["status"] for row in rows]
    np.testing.assert_allclose(
        track.position_ecef_m[:, 0], [float(row["x"]) for row in rows], 0, 1e-4
    )
    assert track.fixed[-1] and np.isnan(track["heading_deg"]).all()


def test_rtklib_reads_the_llh_file_and_the_kml_has_the_same_points(track, tmp_path):
    def points(path):
        texts = [
            e.text for e in ElementTree.parse(path).iterfind(".//{*}LineString/{*}coordinates")
        ]
        return np.array([point.split(",")[:2] for point in max(texts, key=len).split()], float)

    track.to_pos_llh(tmp_path / "a.pos"), track.to_kml(tmp_path / "own.kml")
    subprocess.run([program("pos2kml"), tmp_path / "a.pos"], check=True, capture_output=True)
    expected = np.column_stack([track["longitude_deg"], track["latitude_deg"]])
    for name in "a.kml", "own.kml":
        np.testing.assert_allclose(points(tmp_path / name)[-40:], expected[-40:], 0, 2e-9)
    sigmas = np.loadtxt(tmp_path / "a.pos", comments="%")[:, 7:10].T
    np.testing.assert_allclose(
        sigmas, [track[f"sigma_{axis}_m"] for axis in ("north", "east", "up")], 0, 1e-4
    )


@pytest.mark.slow
def test_the_example_runs_and_nothing_is_printed_or_set_up(tmp_path):
    example = re.search(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(), re.S)[1]
    for name in "rover.obs", "base.obs", "base.nav":
        (tmp_path / name).symlink_to(data(f"static-all-systems/{name}"))
    checks = (
        "import logging, structlog; assert not (structlog.is_configured() or logging.root.handlers)"
    )
    done = subprocess.run(
        [sys.executable, "-c", example + checks], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr, done.stdout.count("\n")) == (0, "", 1)
    assert (tmp_path / "track.kml").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nav": "absent"}, "absent: No such file"),
        ({"config": 3}, "by its name"),
        ({"mode": "best"}, "one of r, ri"),
        ({"base_ecef": [1, 2]}, "three numbers"),
        ({"base_ecef": np.array([35.0, 139.0, 40.0])}, "not on the Earth"),
        ({"date": "18.12.2009"}, "YYYY-MM-DD"),
        ({"cloud": "a.laz"}, "needs a LiDAR"),
        ({"cloud_spacing": -1}, "spacing"),
        ({"pos": "/absent/folder/a.pos"}, "cannot be written"),
    ],
)
def test_a_bad_argument_raises_input_error(options, message):
    with pytest.raises(planefix.InputError, match=message):
        planefix.solve(*map(data, PAIR), **options)


def test_a_writer_spares_the_inputs_and_a_misspelt_option_is_refused(track):
    with pytest.raises(planefix.InputError, match="named twice"):
        track.to_pos(data(PAIR[0]))
    with pytest.raises(TypeError, match="smoth"):
        planefix.solve(data(PAIR[0]), smoth=True)


@pytest.mark.slow
def test_a_capture_is_smoothed_by_replay_and_batch():
    capture = ROOT / "tests/compatibility/capture-1.mcap"
    plain, smoothed = planefix.replay(capture), planefix.replay(capture, smooth=True)
    assert plain.time_ns.tolist() == smoothed.time_ns.tolist()
    (row,) = csv.DictReader(outside.planefix("batch", capture, "--smooth").stdout.splitlines())
    assert (
        float(row["fixed_pct"]) == round(100 * smoothed.fixed.mean(), 1) >= 100 * plain.fixed.mean()
    )


@pytest.mark.parametrize(
    ("latitude", "longitude", "epsg"), [(40, 116.3, 32650), (-34, -58.4, 32721), (85, 0, 32661)]
)
def test_the_zone(latitude, longitude, epsg):
    assert zone_epsg(ecef(*np.radians([latitude, longitude]), 0.0)) == epsg


@pytest.mark.slow
def test_a_smoothed_drive_gives_thin_walls_poses_and_a_picture(tmp_path, monkeypatch):
    drive = make_drive(
        route=CORNER, errors={"roughness": 0, "unevenness": 0, "rain": 0}, traffic=[]
    )
    drive.write(tmp_path)
    monkeypatch.chdir(tmp_path)
    inputs = {
        "rover": "rover.gps",
        "base": "base.rtcm3",
        "lidar": "lidar.pcap",
        "config": "planefix.yaml",
    }
    found = planefix.solve(
        **inputs, smooth=True, cloud="a.laz", cloud_spacing=0.1, pose="poses", nmea="nmea"
    )
    cloud = laspy.read("a.laz")
    assert (cloud.header.parse_crs().to_epsg(), cloud.header.are_points_compressed) == (32650, True)
    assert np.median(wall_thicknesses_m(cloud.xyz)) < 0.04
    assert len(np.unique(np.floor((cloud.xyz - cloud.header.offsets) / 0.1), axis=0)) > 0.97 * len(
        cloud
    )
    seconds = cloud.gps_time + 1e9 - drive.start_ns / SECOND
    assert seconds.min() < 1 and seconds.max() > drive.motion.seconds - 2
    assert set(np.unique(cloud.intensity)) == {30 * 257}
    # Back through PROJ, the road lies where the simulator put it.
    to_ecef = pyproj.Transformer.from_crs(pyproj.CRS(32650).to_3d(), 4978, always_xy=True)
    site = (
        np.column_stack(to_ecef.transform(*cloud.xyz[::20].T)) - drive.motion.origin_ecef
    ) @ drive.motion.ecef_from_site
    assert abs(np.median(site[np.abs(site[:, 2]) < 0.3, 2])) < 0.02

    poses = [pose for pose in planefix.read_poses("poses") if pose.status != "none"]
    times_s = np.array([(pose.time_ns - drive.start_ns) / SECOND for pose in poses])
    errors_m = np.linalg.norm(
        [pose.position_ecef_m for pose in poses] - drive.antenna_ecef(times_s), axis=1
    )
    assert (
        np.allclose(np.diff(times_s), 0.01) and times_s[0] < 0.5 and poses[0].ecef_from_vehicle_wxyz
    )
    assert np.all(errors_m < np.minimum([pose.error_bound_m for pose in poses], 0.05))
    assert (tmp_path / "nmea").read_text().count("GGA") > 9.5 * drive.motion.seconds

    flags = [word for key, name in inputs.items() for word in (f"--{key}", name)]
    done = outside.planefix(
        "report", *flags, "--cloud", "b.las", "--cloud-limit", 0.001, "--kml", "b.kml"
    )
    assert (done.returncode, "never within --cloud-limit" in done.stderr) == (2, True)
    assert (tmp_path / "b.kml").exists() and not (tmp_path / "b.las").exists()
    assert outside.planefix("report", *flags, "--smooth").returncode == 0
    page = rendered((tmp_path / "report.html").as_uri(), tmp_path)
    assert 'src="data:image/png' in page and f"{len(found)} epochs" in page
