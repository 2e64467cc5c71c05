"""The wheel, away from the checkout."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.outside import ROOT


def build(kind, source, folder):
    command = [sys.executable, "-m", "hatchling", "build", "-t", kind, "-d", folder]
    subprocess.run(command, cwd=source, check=True, capture_output=True)
    (built,) = folder.iterdir()
    return built


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    return build("wheel", ROOT, tmp_path_factory.mktemp("wheel"))


def install(wheel, site):
    pip = [sys.executable, "-m", "pip", "--quiet", "install", "--no-index", "--no-deps"]
    subprocess.run([*pip, "--no-compile", "--target", site, wheel], check=True)


def test_the_wheel_has_one_import_name_and_every_module(wheel, tmp_path):
    names = set(zipfile.ZipFile(wheel).namelist())
    assert {name.split("/")[0] for name in names if ".dist-info/" not in name} == {"planefix"}
    for folder in ("daemon", "drivers", "fusion"):
        assert {f"planefix/{p.relative_to(ROOT)}" for p in (ROOT / folder).rglob("*.py")} <= names
    shutil.unpack_archive(build("sdist", ROOT, tmp_path / "sdist"), tmp_path / "source")
    again = build("wheel", *(tmp_path / "source").iterdir(), tmp_path / "again")
    assert set(zipfile.ZipFile(again).namelist()) == names


def test_it_imports_beside_a_projects_own_packages(wheel, tmp_path):
    install(wheel, tmp_path / "site")
    for name in ("daemon", "drivers", "fusion"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "__init__.py").write_text("MINE = True")
    code = "import planefix; planefix.solve, planefix.read_poses; import daemon, drivers, fusion"
    code += "; print(planefix.__file__, daemon.MINE and drivers.MINE and fusion.MINE)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    said = subprocess.check_output(
        [sys.executable, "-c", code], cwd=tmp_path, env=environment, text=True
    )
    assert said == f"{tmp_path}/site/planefix/__init__.py True\n"


@pytest.mark.slow
def test_the_wheel_holds_all_that_an_installation_needs(wheel, tmp_path):
    install(wheel, tmp_path / "site")

    def planefix(*arguments):
        environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
        command = [sys.executable, "-m", "planefix", *arguments]
        return subprocess.run(
            command, cwd=tmp_path, env=environment, check=True, capture_output=True, text=True
        ).stdout

    share = tmp_path / "site/planefix/share"
    assert planefix("share").strip() == str(share)
    assert (share / "systemd/planefix.service").read_text() == (
        ROOT / "systemd/planefix.service"
    ).read_text()
    assert "grade: span-cpt" in planefix(
        "check", "--offline", "--config", share / "config/vehicle.yaml"
    )
    assert "wrong fixes 0" in planefix("demo")
