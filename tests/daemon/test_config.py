import pytest

from benchmarks import reference_pages
from planefix.daemon.config.loading import caster_password, load_config, load_model
from planefix.daemon.config.model import Config
from planefix.drivers.common.errors import InputError
from planefix.simulator.scenario import Scenario
from tests.support.outside import ROOT

TEXT = "gnss:\n  code_sigma_m: 0.5\nrover:\n  port: /dev/ttyS1  # caf\u00e9\nlidar:\n"


def load(tmp_path, content):
    (tmp_path / "c.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_config(tmp_path / "c.yaml")


def test_the_examples_load_and_survive_a_round_trip():
    for name in ("vehicle", "rtk-only", "low-cost", "ppc", "urbannav-hong-kong"):
        config = load_config(ROOT / f"config/{name}.yaml")
        assert Config.model_validate(config.public()) == config
    assert load_model(ROOT / "config/scenario.yaml", Scenario).seed == 7


@pytest.mark.parametrize("page", reference_pages.PAGES)
def test_the_reference_pages_equal_the_code(page):
    assert (
        reference_pages.table(reference_pages.PAGES[page]) in (ROOT / "docs" / page).read_text()
    ), "run make docs"


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("cp1252"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("  ", "\t").replace(": ", ":\t"),
        TEXT.replace("0.5", "0,5"),
        TEXT.replace("0.5", "5e-1").replace("gnss", "GNSS"),
    ],
)
def test_a_config_as_it_is_saved(content, tmp_path):
    config = load(tmp_path, content)
    assert (
        config.gnss.code_sigma_m,
        config.rover.port.path,
        config.lidar.msop_port,
        config.base,
    ) == (0.5, "/dev/ttyS1", 6699, None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("rover:\n  buad: 9600", "line 2: rover: unknown key 'buad'; did you mean baud?"),
        ("mode: r", "did you mean fusion.mode?"),
        ("\nrover: {baud: fast}", "line 2: rover.baud: should be a valid integer"),
        ("gnss: {code_sigma_m: .nan}", "gnss.code_sigma_m"),
        ("gnss: {code_sigma_m: 0,5}", "write decimals with a point"),
        ("mounting:\n  imu: {xyz: [0,4, 0, 0,7]}", "line 2: mounting.imu.xyz: needs three values"),
        ("imu: {}\nimu: {}", "line 2: imu: is given twice"),
        (
            "outputs:\n  - {to: 'udp://a:1'}\n  - {to: 'ftp://a'}",
            "line 3: outputs.1.to: must be one of",
        ),
        ("outputs: [{coasting_quality: 4}]", "must be 0, 1, 2, 5 or 6"),
        ("My car\nrover: {}", "line 2: not valid YAML"),
        ("version: 2", "version"),
        ("base: {url: 'ntrip://me:hunter2@host'}", "needs a mount point"),
        ("base: {password:hunter2}", "unknown key 'password'"),
        ("base:\n  password: *hunter2", "not valid YAML"),
        ("outputs: &a [*a]", "nested too deeply"),
        ("#" * 2_000_000, "limit of 1 MB"),
    ],
    ids=range(16),
)
def test_a_mistake_gives_line_and_cause_and_no_secret(text, message, tmp_path):
    with pytest.raises(InputError) as caught:
        load(tmp_path, text)
    assert message in str(caught.value)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("secret", ["p@ss:w#rd", "0123", "1,5", "no"])
def test_the_password_from_each_place(secret, tmp_path, monkeypatch):
    (tmp_path / "ntrip-password").write_bytes(f"{secret}\r\n".encode())
    for lines in (
        f"url: ntrip://me:{secret}@host/M",
        f"password: {secret}",
        f"password_file: {tmp_path}/ntrip-password",
    ):
        config = load(tmp_path, f"base:\n  {lines}")
        assert caster_password(config.base) == secret
        assert len(secret) < 5 or secret not in f"{config.public()} {config!r}"
    bare = load(tmp_path, "base:").base
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert caster_password(bare) == secret
    monkeypatch.setenv("PLANEFIX_NTRIP_PASSWORD", "other")
    assert caster_password(bare) == "other"


@pytest.mark.parametrize(
    ("imu", "grade"),
    [
        ({}, "span-cpt"),
        ({"source": "Rover"}, "span-cpt"),
        ({"source": "lidar"}, "consumer"),
        ({"source": "/dev/ttyUSB1"}, "consumer"),
        ({"source": "/dev/ttyUSB1", "grade": "tactical"}, "tactical"),
    ],
)
def test_an_imu_of_its_own_is_not_taken_for_a_span_cpt(imu, grade):
    config = Config.model_validate({"imu": imu})
    assert config.imu.grade == Config.model_validate(config.public()).imu.grade == grade
