"""The kernel cache must notice an edit of anything that is compiled into a kernel."""

import ast
import shutil
import subprocess
import sys

import pytest

from planefix.fusion.common import jit, kernel_cache, kernel_compiler, kernel_library
from tests.support.outside import ROOT

HEAD = "from planefix.fusion.common.jit import kernel\n"


@pytest.mark.parametrize(
    ("line", "call"),
    [
        ("from planefix.fusion.inner import inner", "inner()"),
        ("from planefix.fusion import (\n    common,\n    inner as other,\n)", "other.inner()"),
    ],
    ids=["a name", "a module"],
)
def test_a_kernel_is_compiled_again_when_one_that_it_calls_changes(tmp_path, line, call):
    """In a checkout's layout, where planefix/fusion is a link."""
    (fusion := tmp_path / "fusion").mkdir()
    for package in (tmp_path / "planefix", fusion, fusion / "common"):
        package.mkdir(exist_ok=True)
        (package / "__init__.py").touch()
    (tmp_path / "planefix/fusion").symlink_to("../fusion")
    for module in (jit, kernel_cache, kernel_compiler, kernel_library):
        shutil.copy(module.__file__, fusion / "common")
    (fusion / "outer.py").write_text(f"{line}\n{HEAD}@kernel\ndef outer():\n    return {call}")
    code = "from planefix.fusion.outer import outer; print(outer(), len(outer.stats.cache_hits))"
    answers = []
    for value in (1, 1, 22):
        (fusion / "inner.py").write_text(f"{HEAD}@kernel\ndef inner():\n    return {value}")
        answers.append(
            subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
        )
    assert answers == ["1 0\n", "1 1\n", "22 0\n"]


@pytest.mark.parametrize("release", ["as installed", "untested"])
def test_a_kernel_with_a_helper_computes_and_raises_as_python_does(tmp_path, release):
    """With an untested release of numba, its own compiler and cache serve."""
    (tmp_path / "own.py").write_text(
        "import numba, numpy as np\n"
        + "numba.version_info = numba.version_info._replace(short=(0, 0))\n"
        * (release == "untested")
        + "from planefix.fusion.common.jit import kernel, shared\n"
        "@shared\n"
        "def doubled(values):\n"
        "    if not len(values):\n"
        "        raise ValueError('empty')\n"
        "    out = np.zeros(len(values))\n"
        "    for i in range(len(values)):\n"
        "        out[i] = 2 * values[i]\n"
        "    return out\n"
        "@kernel\n"
        "def outer(values):\n"
        "    return doubled(doubled(values))\n"
        "print(outer(np.arange(3.0)))\n"
        "outer(np.zeros(0))\n"
    )
    for _ in ("compiled", "loaded"):
        command = [sys.executable, "-c", "import own"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.stdout == "[0. 4. 8.]\n"
        assert done.stderr.endswith("ValueError: empty\n")


def test_a_cached_kernel_runs_whichever_process_compiled_those_that_it_calls(tmp_path):
    """A function's name in machine code counts those that the process compiled before it."""
    (tmp_path / "own.py").write_text(
        "import numpy as np\n"
        "from planefix.fusion.common.jit import kernel, shared\n"
        "PAIR = np.dtype([('a', 'i8'), ('b', 'f8', 3)])\n"
        "@kernel\n"
        "def inner(count):\n"
        "    return np.zeros((count, 2), np.int64), np.empty(count, PAIR), np.zeros(count, np.bool_)\n"
        "@shared\n"
        "def between(count):\n"
        "    return inner(count + 1)\n"
        "@kernel\n"
        "def outer(count):\n"
        "    return between(count)\n"
        "@kernel\n"
        "def other():\n"
        "    return 0\n"
    )

    def run(code):
        command = [sys.executable, "-c", f"from own import *; {code}"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    shown = "print([(a.shape, a.strides) for a in outer(2)], outer(2)[0].any(), inner(1)[2])"
    expected = "[((3, 2), (16, 8)), ((3,), (32,)), ((3,), (1,))] False [False]\n"
    assert run("inner(1)").returncode == 0
    assert run(shown).stdout == expected
    for path in tmp_path.rglob("own.inner*"):
        path.unlink()
    assert run("other(); inner(1)").returncode == 0
    assert run(f"inner(1); {shown}; assert outer.stats.cache_hits").stdout == expected
    assert run("outer(-2)").stderr.endswith("ValueError: negative dimensions not allowed\n")


def test_the_cache_sees_every_import_that_python_does():
    for path in (*(ROOT / "fusion").rglob("[a-z]*.py"), *(ROOT / "drivers").rglob("[a-z]*.py")):
        if "pose_topics" in path.parts:  # its imports are relative, and it may not import numba
            continue
        module = ".".join(["planefix", *path.relative_to(ROOT).with_suffix("").parts])
        imported = set()
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ImportFrom):
                imported.add("planefix (relative)" if node.level else node.module)
            elif isinstance(node, ast.Import):
                imported.update(alias.name for alias in node.names)
        own = {name for name in imported if name.startswith("planefix")}
        assert own <= set(kernel_cache.own_imports(module)), module
