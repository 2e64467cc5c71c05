"""Runs the parts of a benchmark that can run here, and says which it left out."""

import shutil
import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

from benchmarks.reference import SHARED


class Part(NamedTuple):
    name: str
    measures: str
    run: Callable[[], object]
    material: tuple[str, ...] = ()  # paths within the reference material
    programs: tuple[str, ...] = ()

    def lacks(self) -> list[str]:
        paths = [str(SHARED / path) for path in self.material if not (SHARED / path).exists()]
        return paths + [f"the program {name}" for name in self.programs if not shutil.which(name)]


def run_parts(parts: Sequence[Part], names: Sequence[str]) -> None:
    """Those that are named, or with no names all. A part that is left out keeps its old tables."""
    if unknown := sorted(set(names) - {part.name for part in parts}):
        sys.exit(f"no part {unknown[0]}; there are: {', '.join(part.name for part in parts)}")
    left_out = []
    for part in parts:
        if names and part.name not in names:
            continue
        if lacking := part.lacks():
            left_out.append(f"  {part.name}: {part.measures}. It needs {' and '.join(lacking)}.")
        else:
            part.run()
    if left_out:
        print("\nLeft out, with their tables unchanged:", *left_out, sep="\n")
        print("docs/datasets.md says where the real recordings come from.")
