"""The wheel, away from the checkout."""

import os
import subprocess
import sys

import pytest

from tests.support.outside import ROOT


@pytest.mark.slow
def test_the_wheel_holds_all_that_an_installation_needs(tmp_path):
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        check=True,
    )
    subprocess.run(
        [
            *pip,
            "install",
            "--no-index",
            "--no-deps",
            "--target",
            tmp_path / "site",
            *tmp_path.glob("*.whl"),
        ],
        check=True,
    )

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
