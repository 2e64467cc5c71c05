"""The benchmarks without the reference material, and the docs' links."""

import re

import pytest

from benchmarks import parts
from benchmarks.parts import Part, run_parts
from tests.support.outside import ROOT


def test_a_benchmark_runs_what_it_can_and_names_the_rest(monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(parts, "SHARED", tmp_path)
    (tmp_path / "tools").mkdir()
    ran = []
    listed = [
        Part("own", "simulated drives", lambda: ran.append("own")),
        Part("real", "real drives", lambda: ran.append("real"), ("data", "tools")),
        Part("peer", "a peer", lambda: ran.append("peer"), programs=("no-such-program",)),
        Part("tools", "other drives", lambda: ran.append("tools"), ("tools",)),
    ]
    run_parts(listed, [])
    said = capsys.readouterr().out
    assert ran == ["own", "tools"]
    assert f"real: real drives. It needs {tmp_path}/data." in said
    assert "peer: a peer. It needs the program no-such-program." in said
    run_parts(listed, ["tools"])
    assert (ran[2:], capsys.readouterr().out) == (["tools"], "")
    with pytest.raises(SystemExit, match="no part rael; there are: own, real"):
        run_parts(listed, ["rael"])


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_every_link_and_source_path_in_the_manual_exists(page):
    text = page.read_text()
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), (name, anchor)
    named = re.findall(r"`((?:fusion|drivers|daemon|planefix|tests|benchmarks)/[\w/.]+)`", text)
    assert [path for path in named if not (ROOT / path).exists()] == []
