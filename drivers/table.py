"""Tables of numbers as people and spreadsheets save them."""

import csv
import difflib
import re
from array import array
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from drivers.errors import InputError, printable
from drivers.files import read_text
from fusion.arrays import Array

_DELIMITERS = "\t;,| "
_TITLE_LINES = 50
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_COMMENT = re.compile(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))")  # but not a spreadsheet's #VALUE!
_NUMERIC = re.compile(r"[\s\"+-]*[.,]?\d")
_GROUPED = re.compile(r"[+-]?\d{1,3}([., '])\d{3}(?:\1\d{3})*(?!\1)([.,])\d+")


def _name(text: str) -> str:
    return re.sub(
        r"[\s_-]+", "_", _UNIT.sub("", text.strip().strip("#%\ufeff\u200b").strip())
    ).casefold()


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' in line:
        return next(
            csv.reader(
                [line[:100_000].replace("\0", "")], delimiter=delimiter, skipinitialspace=True
            )
        )
    return line.split(delimiter)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        text = text.strip().replace("\u2212", "-").replace("\u00a0", " ").replace("\u202f", " ")
        if grouped := _GROUPED.fullmatch(text):
            text = text.replace(grouped[1], "")
        return float(text.replace(",", "."))


def _locate(
    path: Path, lines: list[str], wanted: Sequence[str | int]
) -> tuple[int, str, list[int]]:
    """The index of the first line of data, the delimiter, and the places of the wanted columns."""
    names = [_name(column) for column in wanted if isinstance(column, str)]
    closest: list[str] = []
    for index, line in enumerate(lines[:_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            found = [_name(cell) for cell in cells]
            if all(name in found for name in names):
                places = [found.index(_name(c)) if isinstance(c, str) else c - 1 for c in wanted]
                if twice := [name for name in names if found.count(name) > 1]:
                    raise InputError(f"{path} line {index + 1}: two columns are named {twice[0]}")
                if names:
                    return index + 1, delimiter, places
                try:
                    for place in places:
                        _number(cells[place])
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


def read_columns(path: Path, wanted: Sequence[str | int]) -> Array:
    """(rows, wanted) by header name, or by number counted from 1."""
    lines = read_text(path).split("\n")
    start, delimiter, places = _locate(path, lines, wanted)
    values, width = array("d"), 0
    for number, line in enumerate(lines[start:], start + 1):
        if not line.strip(_DELIMITERS + '"\u00a0') or _COMMENT.match(line):
            continue
        cells = _split(line, delimiter)
        if not width:
            width = (
                len(cells)
                if isinstance(wanted[0], int)
                else len(_split(lines[start - 1], delimiter))
            )
        if any(cell.strip() for cell in cells[width:]) and delimiter == ",":
            raise InputError(
                f"{path} line {number}: more values than columns; is the comma also the decimal mark?"
            )
        try:
            values.extend([_number(cells[place]) for place in places])
        except IndexError:
            if number < len(lines):  # a last line without its end is a cut file, not an error
                raise InputError(f"{path} line {number}: too few columns") from None
        except ValueError:
            gives_units = not values and not any(map(_NUMERIC.match, cells))
            if line != lines[start - 1] and not gives_units:
                raise InputError(
                    f"{path} line {number}: not a number in {printable(line, 80)!r}"
                ) from None
    if not values:
        raise InputError(f"{path}: no rows of numbers")
    return np.frombuffer(values).reshape(-1, len(places))
