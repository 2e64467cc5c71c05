"""Inputs that are read piece by piece: any cut gives the same, and limits hold under a small cap."""

import gzip
import io
import resource
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from planefix.drivers.containers import files, table, timed_table
from planefix.drivers.containers.files import plain_bytes, plain_chunks
from planefix.drivers.containers.table import Layout, Skipped, read_columns
from planefix.drivers.imus.table import ImuTable
from planefix.drivers.receivers.rinex import header
from planefix.drivers.receivers.rinex.navigation import read_navigation
from planefix.drivers.receivers.rinex.observations import Observations
from planefix.fusion.common.gpstime import BDS_LAG, SECOND, WEEK
from tests.support.drives import street_drive
from tests.support.outside import ROOT, data, planefix
from tests.support.rinex import navigation_text, observation_text


def epochs_of(path):
    return [(e.time_ns, e.signals["code_m"].tolist()) for e in Observations(header.load(path))]


@given(
    st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.lists(st.sampled_from(["\r", "\n", "\r\n", "é", "1"]), max_size=30),
    st.integers(1, 9),
)
def test_text_is_the_same_however_it_is_cut(encoding, parts, size):
    content = ("A title" + "".join(parts) + "end").encode(encoding)
    pieces = [content[:8], *(content[at : at + size] for at in range(8, len(content), size))]
    assert b"".join(plain_chunks(pieces)) == plain_bytes(content)


@pytest.mark.parametrize("version", [2.11, 3.04, 4.0])
@pytest.mark.parametrize("chunk_bytes", [401, 1000])
def test_rinex_is_the_same_however_it_is_cut(version, chunk_bytes, tmp_path, monkeypatch):
    obs, nav, drive = tmp_path / "obs", tmp_path / "nav", street_drive()
    obs.write_text(observation_text(drive, version, 30), newline="\r\n")
    nav.write_text(navigation_text(drive.ephemerides[:30], version))
    whole = epochs_of(obs), read_navigation(header.load(nav))
    monkeypatch.setattr(files, "_CHUNK_BYTES", chunk_bytes)
    assert (epochs_of(obs), read_navigation(header.load(nav))) == whole
    assert (len(whole[0]), len(whole[1][0])) == (30, 30)


def test_rinex_in_a_zip(tmp_path):
    (tmp_path / "obs").write_text(observation_text(street_drive(), 3.04, 3))
    with zipfile.ZipFile(tmp_path / "zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.write(tmp_path / "obs")
    assert epochs_of(tmp_path / "zip") == epochs_of(tmp_path / "obs")


def test_a_file_of_bds_alone_is_in_its_time(tmp_path):
    text = observation_text(street_drive(), 3.04, 1)
    (tmp_path / "gps").write_text(text)
    (tmp_path / "bds").write_text(f"{text[:40]}C{text[41:]}")
    assert epochs_of(tmp_path / "bds")[0][0] - epochs_of(tmp_path / "gps")[0][0] == BDS_LAG


@pytest.mark.parametrize(("types", "divisors"), [("  2 L1C S1C", [1, 10, 10]), ("", [10, 10, 10])])
def test_scale_factors_are_undone(types, divisors, tmp_path):
    text, line = observation_text(street_drive(), 3.04, 1), f"G   10 {types}"
    (tmp_path / "plain").write_text(text)
    (tmp_path / "scaled").write_text(text.replace("G    6", f"{line:60}SYS / SCALE FACTOR\nG    6"))
    plain, scaled = (
        next(iter(Observations(header.load(tmp_path / n)))).signals[0] for n in ("plain", "scaled")
    )
    ratios = [plain[name] / scaled[name] for name in ("code_m", "phase_cycles", "cn0_dbhz")]
    assert ratios == pytest.approx(divisors)


@pytest.mark.parametrize("row", ["2,,5", "2,n/a,5", "#VALUE!,4,5", "2,4", "2,4,5,6", "2,4,#N/A"])
def test_a_bad_cell_costs_one_row(row, tmp_path):
    (tmp_path / "table").write_text(f"time,a,b\n1,2,3\n{row}\n3,6,9\n")
    rows = read_columns(tmp_path / "table", ("time", "a", "b"), skipped := Skipped())
    assert (rows.tolist(), skipped.count) == ([[1, 2, 3], [3, 6, 9]], 1)
    assert skipped.first.startswith("line 3: ")


@pytest.mark.parametrize("shuffled", [False, True])
def test_an_imu_table_in_blocks_across_a_weeks_end(shuffled, tmp_path, monkeypatch):
    for module in (table, timed_table):
        monkeypatch.setattr(module, "BLOCK_ROWS", 7)
    order = np.repeat(np.arange(40), 1 + (np.arange(40) % 6 == 0))
    order = np.random.default_rng(0).permutation(order) if shuffled else order
    (tmp_path / "imu").write_text(
        "".join(f"{(604_799.8 + k / 100) % 604_800:.2f},0,0,9.8,0,0,{k}\n" for k in order)
    )
    layout = Layout(range(1, 8), ("s", "m/s2", "rad/s"), "gps_tow")
    batches = list(ImuTable(tmp_path / "imu", layout).batches(2300 * WEEK))
    time_ns, motion = (
        np.hstack([b.time_ns for b in batches]),
        np.vstack([b.motion for b in batches]),
    )
    np.testing.assert_allclose(time_ns - 2300 * WEEK, np.arange(-20, 20) * SECOND / 100, atol=1000)
    np.testing.assert_allclose(motion[1:, 5], np.arange(39) + 0.5)


def test_pipes_are_inputs_too():
    folder = data("novatel-rtcm-pair")
    line = '"$0" -m planefix solve --rover - --base <(gzip <testglo.rtcm3) --config <(echo "fusion: {mode: r}") --pos -'
    with (folder / "oemv_200911218.gps").open("rb") as rover:
        piped = subprocess.run(
            ["bash", "-c", line, sys.executable],
            input=rover.read(),
            cwd=folder,
            capture_output=True,
        )
    plain = planefix(
        *"solve --rover oemv_200911218.gps --base testglo.rtcm3 --mode r --pos -".split(),
        cwd=folder,
    )
    assert piped.stdout.decode() == plain.stdout
    assert plain.stdout.count("\n") > 46


@pytest.mark.parametrize(
    ("call", "start", "packed", "message"),
    [
        ("load_config(path)", "", False, "limit of 1 MB"),
        ("read_antex(path)", "", False, "limit of 256 MB"),
        ("read_columns(path, (1, 2))", "1,2\n", False, "limit of 64 GB"),
        ("read_columns(path, (1, 2))", "1,2\n", True, "longer than the limit of 4 MB"),
        ("list(Observations(load(path)))", None, True, "longer than the limit of 4 MB"),
    ],
)
def test_past_a_limit_is_refused_under_a_cap_of_500_mb(call, start, packed, message, tmp_path):
    start = observation_text(street_drive(), 3.04, 2) if start is None else start
    with (path := tmp_path / "large").open("wb") as file:
        if packed:
            file.write(gzip.compress(start.encode()) + gzip.compress(b"7" * (1 << 24)) * 64)
        else:
            file.write(start.encode())
            file.truncate(65 << 30)  # a hole, which takes no room
    code = io.StringIO()
    for name in (
        "daemon.config.loading",
        "drivers.containers.table",
        "drivers.receivers.antex",
        "drivers.receivers.rinex.header",
        "drivers.receivers.rinex.observations",
    ):
        print(f"from planefix.{name} import *", file=code)
    done = subprocess.run(
        [sys.executable, "-c", f"{code.getvalue()}path = Path({str(path)!r})\n{call}"],
        capture_output=True,
        text=True,
        cwd=ROOT,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_DATA, (500 << 20, 500 << 20)),
    )
    assert message in done.stderr.splitlines()[-1]
