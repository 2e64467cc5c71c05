"""The README's table: fixes beside RTKLIB's, with what each share is of and what its reference is."""

from benchmarks.beside_rtklib import Runs
from benchmarks.pages import README, markdown, publish
from benchmarks.reference import FOREST

# The sets with an independent reference come first.
_SETS = {
    "surveyed-pair": ("Two stations 22 km apart, static", "**Independent:** EPN's coordinates"),
    "static-all-systems": ("Antennas 1 m apart, static", "**Independent:** published coordinates"),
    "urban-rtk": ("A car in Hong Kong", "Where 24 RTKLIB runs agree, so the easier epochs"),
    "long-baseline": ("Two stations 35 km apart, static", "RTKLIB's static solution"),
    FOREST: ("Under trees, static, 24 cold starts", "planefix's own median"),
}
_HEAD = [
    "Real recording, satellites only",
    "Reference",
    "Epochs (with a reference)",
    "Fixed, % of all epochs",
    "Right fixes, % of those with a reference",
    "Wrong fixes",
]


def _figures(runs: Runs) -> tuple[str, ...]:
    epochs, fixed, scored, right, wrong, _ = map(sum, zip(*runs, strict=True))
    counts = f"{epochs:,} ({'all' if scored == epochs else f'{scored:,}'})"
    return counts, f"{100 * fixed / epochs:.1f}", f"{100 * right / scored:.1f}", f"{wrong:,}"


def write(found: dict[str, tuple[Runs, Runs]]) -> None:
    """`found` holds our runs and RTKLIB's for each set. RTKLIB's figures go in brackets."""
    rows = []
    for name, described in _SETS.items():
        (counts, *ours), (_, *theirs) = map(_figures, found[name])
        rows.append(
            [*described, counts, *(f"{a} ({b})" for a, b in zip(ours, theirs, strict=True))]
        )
    publish(README, "headline", markdown(_HEAD, rows))
