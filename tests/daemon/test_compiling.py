"""Compiling on the other cores at a first start."""

import os
import subprocess
import sys

import pytest

from planefix.daemon.compiling import helpers
from planefix.daemon.compiling.signatures import LIST
from tests.support.outside import ROOT

WHITEN = """
import numpy as np
from planefix.fusion.common.matrices import whitener
assert whitener(np.eye(2) * 4)[0, 0] == 0.5
print(len(whitener.stats.cache_misses))
"""
LISTED = """
from planefix.daemon.compiling.signatures import compile_listed, listed
(entry,) = (entry for entry in listed("navigation") if entry[0].endswith(":whitener"))
compile_listed(entry)
"""
HELPED = """
import pathlib, time
from planefix.daemon.compiling import helpers
from planefix.fusion.common.frames import geodetic, ecef

def children():
    return pathlib.Path(f"/proc/self/task/{helpers.os.getpid()}/children").read_text().split()

helpers.helper_count = lambda: 2
with helpers.compiling_on_other_cores(with_lidar=False):
    before = children()
    geodetic(ecef(0.1, 0.2, 0.3))
    during = children()
    cache = pathlib.Path(helpers.os.environ["NUMBA_CACHE_DIR"])
    while during and not any("frames." not in path.name for path in cache.rglob("*.nbc")):
        time.sleep(0.1)
print(len(before), len(during), len(children()))
"""


def start(code, cache=None):
    environment = os.environ | ({"NUMBA_CACHE_DIR": str(cache)} if cache else {})
    command = [sys.executable, "-c", code]
    return subprocess.Popen(command, env=environment, cwd=ROOT, stdout=subprocess.PIPE, text=True)


def output(process):
    text, _ = process.communicate(timeout=250)
    assert process.returncode == 0
    return text


@pytest.mark.slow
def test_the_list_has_the_kernels_that_the_warm_ups_call():
    found = output(start("from benchmarks.kernel_list import text; print(text(), end='')"))
    assert found == LIST.read_text(), "run `make kernels`"


@pytest.mark.slow
def test_a_kernel_that_was_compiled_from_the_list_serves_a_real_call(tmp_path):
    output(start(LISTED, tmp_path))
    assert output(start(WHITEN, tmp_path)) == "0\n"


@pytest.mark.slow
def test_of_processes_that_need_one_kernel_at_once_only_one_compiles_it(tmp_path):
    processes = [start(WHITEN, tmp_path) for _ in range(3)]
    assert sorted(map(output, processes)) == ["0\n", "0\n", "1\n"]


@pytest.mark.slow
def test_helpers_run_only_if_something_is_compiled_and_end_with_the_block(tmp_path):
    assert output(start(HELPED, tmp_path)) == "0 2 0\n"
    assert output(start(HELPED, tmp_path)) == "0 0 0\n"


@pytest.mark.parametrize(
    ("cores", "gigabytes", "count"), [(1, 16, 0), (2, 16, 1), (16, 64, 3), (4, 2, 1), (4, 0.5, 0)]
)
def test_the_helpers_fit_the_cores_and_the_memory(monkeypatch, cores, gigabytes, count):
    sizes = {"SC_PHYS_PAGES": int(gigabytes * 2**18), "SC_PAGE_SIZE": 4096}
    monkeypatch.setattr(os, "sysconf", sizes.get)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(cores))
    assert helpers.helper_count() == count
