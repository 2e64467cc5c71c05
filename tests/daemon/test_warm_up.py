"""What has been warmed up leaves nothing to compile. Each test needs a process with no kernel loaded."""

import subprocess
import sys

import pytest

from tests.support.outside import ROOT

PRELUDE = """
import gc, pathlib, pickle, sys, numba, numpy as np
from planefix.daemon.live.warmup import warm_up_fusion, warm_up_outputs
from tests.support.drives import fuse, make_drive

def compiled():
    kernels = [k for k in gc.get_objects() if isinstance(k, numba.core.registry.CPUDispatcher)]
    return {(k.__name__, str(s)) for k in kernels for s in k.signatures}

def sent(item):
    return pickle.loads(pickle.dumps(item, 5))

folder = pathlib.Path(sys.argv[1])
route = [{"length_m": 50, "street": street} for street in ("open", "alley", "tunnel")]
drive = make_drive(route=route, errors={"roughness": 1})
"""
LIVE = """
from planefix.drivers.common.decoder import Context
from planefix.drivers.containers.bag.clouds import CloudReader, Stamped
from planefix.fusion.sensors.lidar.image import range_image
from tests.support import bags
from tests.support.days import between, block_drive, switch_on, yesterday

timeline, next_day = list(drive.timeline()), between(block_drive(), 0, 35)
turn, reader = np.linspace(0, 99, 9000), CloudReader("", Context.unheeded())
xyz, layout = 10 * np.array([np.cos(turn), np.sin(turn), turn // 6.3 / 50]), [(n, "<f4") for n in "xyz"]
tables = bags.points(xyz), bags.points(xyz, [*layout, ("ring", "<u2")], ring=turn // 6.3)
clouds = [reader.scan(Stamped(0, 0, bags.cloud(0, table)[1](2))) for table in tables]
warm_up_fusion(scans=False, clouds=False), warm_up_outputs()
before = compiled()
fuse(drive, drive.timeline(with_lidar=False), tamper=sent)
print(compiled() - before)
warm_up_fusion(scans=True, clouds=False)
before = compiled()
fuse(drive, timeline, tamper=sent)
switch_on(block_drive(), yesterday(folder), next_day)
print(compiled() - before)
warm_up_fusion(scans=True, clouds=True)
before = compiled()
for scan in clouds:
    range_image(sent(scan))
print(compiled() - before)
"""
FILES = """
import planefix
from planefix.commands import compile
from tests.support.rinex import observation_text

drive.write(folder)
(folder / "rover.obs").write_text(observation_text(drive, 3, 20))
compile.run()
before = compiled()
inputs = {"base": folder / "base.rtcm3", "config": folder / "planefix.yaml"}
planefix.solve(folder / "rover.gps", lidar=folder / "lidar.pcap", **inputs)
planefix.solve(folder / "rover.obs", nav=folder / "rover.gps", **inputs)
print(compiled() - before)
"""


def compiled_later(code, folder):
    command = [sys.executable, "-c", PRELUDE + code, folder]
    result = subprocess.run(command, capture_output=True, text=True, cwd=ROOT)
    assert result.returncode == 0, result.stderr
    return result.stdout.split()


@pytest.mark.slow
def test_a_worker_compiles_nothing_while_driving_with_no_lidar_with_packets_or_with_clouds(
    tmp_path,
):
    assert compiled_later(LIVE, tmp_path) == ["set()"] * 3


@pytest.mark.slow
def test_after_the_compile_command_solving_compiles_nothing(tmp_path):
    assert compiled_later(FILES, tmp_path) == ["set()"]
