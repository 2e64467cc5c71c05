"""Tables of numbers as people and spreadsheets save them."""

import csv
import difflib
import itertools
import re
import unicodedata
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from planefix.drivers.common.errors import InputError, printable
from planefix.drivers.containers.files import as_text, plain_chunks, read_chunks, whole_lines
from planefix.fusion.common.arrays import Array

DELIMITERS = "\t;,| "
_TITLE_LINES = 50  # searched for the header row
_TITLE_CHARACTERS = 20_000  # of each of those lines
BLOCK_ROWS = 10_000  # parsed at a time, which bounds the memory
_MOST_BLOCKS = 100  # of a table that is read into memory at once
_PATIENCE_ROWS = 10_000  # with so many more bad rows than good, it is the table that is wrong
_UNIT = re.compile(r"[(\[].{0,40}[)\]]$")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #VALUE!
_NUMERIC = re.compile(r"[\s\"+-]*[.,]?\d")
_GROUPED = re.compile(r"[+-]?\d{1,3}([., '])\d{3}(?:\1\d{3})*(?!\1)([.,])\d+")


class Layout(NamedTuple):
    """Of a sensor's table."""

    columns: Sequence[str | int]  # the time first
    units: Sequence[str]  # of the time, then of each kind of value
    time_scale: str
    time_offset_s: float = 0.0


def column_name(text: str) -> str:
    return re.sub(
        r"[\s_-]+", "_", _UNIT.sub("", text.strip().strip("#%\ufeff\u200b").strip()).rstrip()
    ).casefold()


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' in line:
        return next(
            csv.reader(
                [line[:100_000].replace("\0", "")], delimiter=delimiter, skipinitialspace=True
            )
        )
    return line.split(delimiter)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        text = unicodedata.normalize("NFKC", text).strip().replace("\u2212", "-")
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        return float(text.replace(",", "."))


def _locate(
    path: Path, lines: list[str], wanted: Sequence[str | int]
) -> tuple[int, str, list[int]]:
    """The index of the first line of data, the delimiter, and the places of the wanted columns."""
    names = [column_name(column) for column in wanted if isinstance(column, str)]
    closest: list[str] = []
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in DELIMITERS:
            cells = split_cells(line[:_TITLE_CHARACTERS], delimiter)
            found = [column_name(cell) for cell in cells]
            if all(name in found for name in names):
                places = [
                    found.index(column_name(c)) if isinstance(c, str) else c - 1 for c in wanted
                ]
                if twice := [name for name in names if found.count(name) > 1]:
                    raise InputError(f"{path} line {index + 1}: two columns are named {twice[0]}")
                if names:
                    return index + 1, delimiter, places
                try:
                    for place in places:
                        number(cells[place])
                    return index, delimiter, places
                except (ValueError, IndexError):
                    continue
            if (len(set(names) & set(found)), len(found) > 1) > (
                len(set(names) & set(closest)),
                len(closest) > 1,
            ):
                closest = found
    if not names:
        raise InputError(f"{path}: no line near the top has numbers in columns {list(wanted)}")
    missing = next(name for name in names if name not in closest)
    hint = "".join(
        f"; is it {name}?"
        for name in difflib.get_close_matches(missing, set(closest) - set(names), 1)
    )
    raise InputError(
        f"{path}: no column named {missing} among {printable(', '.join(closest), 80)}{printable(hint)}"
    )


@dataclass
class Skipped:
    count: int = 0
    first: str = ""  # its line and cause

    def add(self, what: str, count: int = 1) -> None:
        self.count, self.first = self.count + count, self.first or what * bool(count)


def text_lines(path: Path) -> Iterator[str]:
    """Each with its end, which only a cut file's last one lacks."""
    for piece in whole_lines(path, plain_chunks(read_chunks(path))):
        *whole, last = as_text(piece).split("\n")
        yield from (line + "\n" for line in whole)
        yield from [last] * bool(last)


def _row(cells: list[str], places: list[int], width: int, delimiter: str) -> list[float] | str:
    """Its numbers, or why it has none."""
    if len(cells) > width and delimiter == "," and any(cell.strip() for cell in cells[width:]):
        return "more values than columns; is the comma also the decimal mark?"
    try:
        return [number(cells[place]) for place in places]
    except IndexError:
        return "too few columns"
    except ValueError:
        return f"not a number in {printable(delimiter.join(cells).strip(), 80)!r}"


def read_rows(path: Path, wanted: Sequence[str | int], skipped: Skipped) -> Iterator[Array]:
    """Blocks of (rows, wanted), by header name or by number from 1. A bad row costs only itself."""
    top = list(itertools.islice(lines := text_lines(path), _TITLE_LINES))
    start, delimiter, places = _locate(path, [line.rstrip("\n") for line in top], wanted)
    title = top[start - 1] if start else ""
    width = len(split_cells(top[start] if isinstance(wanted[0], int) else title, delimiter))
    values, good = array("d"), 0
    for count, line in enumerate(itertools.chain(top[start:], lines), start + 1):
        if not line.strip(DELIMITERS + '"\u00a0\n') or _COMMENT.match(line) or line == title:
            continue
        cells = split_cells(line, delimiter)
        if not isinstance(row := _row(cells, places, width, delimiter), str):
            values.extend(row)
            if (good := good + 1) % BLOCK_ROWS == 0:
                yield np.frombuffer(values).reshape(-1, len(places))
                values = array("d")
        elif line.endswith("\n") and (good or any(map(_NUMERIC.match, cells))):  # else units
            skipped.add(f"line {count}: {row}")
            if skipped.count > good + _PATIENCE_ROWS:
                break
    if skipped.count > good + _PATIENCE_ROWS * bool(good):
        raise InputError(f"{path} {skipped.first}")
    if not good:
        raise InputError(f"{path}: no rows of numbers")
    if values:
        yield np.frombuffer(values).reshape(-1, len(places))


def read_columns(path: Path, wanted: Sequence[str | int], skipped: Skipped | None = None) -> Array:
    """A whole table."""
    blocks = list(itertools.islice(read_rows(path, wanted, skipped or Skipped()), _MOST_BLOCKS + 1))
    if len(blocks) > _MOST_BLOCKS:
        raise InputError(f"{path}: more rows than the limit of 1,000,000 for such a table")
    return np.concatenate(blocks)
