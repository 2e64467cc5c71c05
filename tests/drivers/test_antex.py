"""Antenna models: the file, their effect beside RTKLIB's, and what is said without one."""

import itertools
import subprocess

import numpy as np
import pytest
from hypothesis import given

from benchmarks.reference import REAL
from planefix.daemon.config.estimation import Gnss
from planefix.daemon.config.model import Config
from planefix.daemon.files.recording import Recording
from planefix.daemon.pipeline.frontend import Frontend, Message
from planefix.drivers.common.errors import InputError
from planefix.drivers.messages import words
from planefix.drivers.receivers.antex import read_antex
from planefix.fusion.common.frames import ecef_from_enu
from planefix.fusion.common.signals import L1_HZ
from planefix.fusion.faults import Sensor
from planefix.fusion.measurements import Equipment, Station
from tests.drivers.test_damage import damage, damaged
from tests.support.outside import data, planefix, program

SAMPLE, TRIMBLE = "sensors/antex/antennas.atx", "TRM57971.00 NONE"


def test_the_published_values():
    models = read_antex(data(SAMPLE))
    assert len(models) == 6
    east_north_up_mm, variations_mm = np.split(1000 * models[TRIMBLE][L1_HZ], [3])
    np.testing.assert_allclose(east_north_up_mm, [0.32, 0.77, 64.24])
    np.testing.assert_allclose(variations_mm[[0, 10, 18]], [0.0, -2.84, 5.66])


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r")]
)
def test_any_encoding_gives_the_same(encoding, ending, tmp_path):
    (tmp_path / "atx").write_text(data(SAMPLE).read_text("latin-1"), encoding, newline=ending)
    np.testing.assert_equal(read_antex(tmp_path / "atx"), read_antex(data(SAMPLE)))


@given(damage)
def test_a_damaged_file_gives_possible_values_or_one_line(tmp_path_factory, how):
    # Without the rows by azimuth, the damage mostly falls on what is read.
    lines = [x for x in data(SAMPLE).read_bytes().splitlines(True) if len(x) < 90 or b"NOAZI" in x]
    (path := tmp_path_factory.mktemp("atx") / "atx").write_bytes(damaged(b"".join(lines), how)[0])
    try:
        models = read_antex(path)
    except InputError as error:
        assert "\n" not in str(error)
    else:
        assert all(np.abs(row).max() < 1 for model in models.values() for row in model.values())


def test_a_real_base_without_a_model_is_reported():
    case = REAL[data("car-rtk").name]
    recording = Recording(case.inputs, case.config)
    list(itertools.islice(recording.run(case.config.settings()), 20))
    assert any("TRM159900.00 SCIS" in words(fault) for fault in recording.faults)


@pytest.mark.slow
def test_the_shift_that_models_give_is_rtklibs(tmp_path):
    case, rover, base = REAL["static-all-systems"], "JPSLEGANT_E", "TRM59800.80"
    files, base_ecef = (
        (case.inputs.rover, case.inputs.base, *case.inputs.nav),
        case.config.gnss.base_ecef,
    )
    ours, theirs = [], []
    for modelled in (False, True):
        (tmp_path / "config").write_text(
            f"gnss: {{systems: G, base_ecef: {list(base_ecef)}"
            + f", antex_file: {data(SAMPLE)}, rover_antenna: {rover}, base_antenna: {base}"
            * modelled
            + "}"
        )
        inputs = (
            word
            for pair in zip(("--rover", "--base", "--nav"), files, strict=True)
            for word in pair
        )
        done = planefix("solve", "--config", tmp_path / "config", *inputs, "--pos", "-")
        ours.append(np.loadtxt(done.stdout.splitlines(), comments="%"))
        (tmp_path / "conf").write_text(
            "pos1-posmode=kinematic\npos1-navsys=1\npos1-elmask=10\npos1-posopt2=on\nout-solformat=xyz\n"
            "out-timeform=tow\npos1-tropopt=saas\nant2-postype=xyz\n"
            + "".join(f"ant2-pos{k}={x}\n" for k, x in enumerate(base_ecef, 1))
            + f"file-rcvantfile={data(SAMPLE)}\nant1-anttype={rover}\nant2-anttype={base}\n"
            * modelled
        )
        command = [program("rnx2rtkp"), "-k", tmp_path / "conf", *files]
        output = subprocess.run(command, check=True, capture_output=True, text=True).stdout
        theirs.append(np.loadtxt(output.splitlines(), comments="%"))
    shifts_enu = [
        np.median((after - before)[(after[:, 5] == 1) & (before[:, 5] == 1), 2:5], axis=0)
        @ ecef_from_enu(np.array(base_ecef))
        for before, after in (ours, theirs)
    ]
    assert shifts_enu[0][2] > 0.04
    np.testing.assert_allclose(*shifts_enu, atol=0.01)


@pytest.mark.parametrize(
    ("stated", "with_file", "said"),
    [
        (
            "TRM57971.00     NONE",
            False,
            "TRM57971.00 NONE, so heights will be about 5 to 15 cm low",
        ),
        ("trm57971.00", True, ""),
        ("TRM57971.00     TZGD", True, "without its radome"),
        ("LEIAR25.R4      LEIT", True, "no model"),
        ("ADVNULLANTENNA", False, ""),
        ("Unknown", False, ""),
        ("", False, ""),
    ],
)
def test_what_is_said_of_the_bases_antenna(stated, with_file, said):
    frontend = Frontend(Config(gnss=Gnss(antex_file=data(SAMPLE) if with_file else None)), {})
    for item in (Station(1, (6378137.0, 0.0, 0.0)), Equipment(stated)):
        frontend.handle(Message(Sensor.BASE, 0, item))
    assert said in words(frontend.antenna_notice) if said else frontend.antenna_notice is None
    frontend.handle(Message(Sensor.BASE, 0, Station(2, (6378137.0, 9e3, 0.0))))
    assert frontend.antenna_notice is None


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("{base_antenna: TRM57971.00}", "needs gnss.antex_file"),
        ("{antex_file: %s, rover_antenna: TRM1}", "gnss.rover_antenna: TRM1 is not in"),
        ("{antex_file: missing.atx}", "missing.atx: No such file"),
        ("{antex_file: config}", "not an ANTEX file"),
    ],
)
def test_a_mistake_in_the_config_is_named(keys, message, tmp_path):
    (tmp_path / "config").write_text("gnss: " + keys.replace("%s", str(data(SAMPLE))))
    done = planefix("check", "--offline", "--config", "config", cwd=tmp_path)
    assert (done.returncode != 0, message in done.stderr + done.stdout) == (True, True)
