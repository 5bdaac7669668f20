"""Reads a table of numeric features and two-valued labels, as people save them."""

import codecs
import csv
import io
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

_LABEL_NAMES = ("y", "label", "target", "class")
Rows = list[tuple[int, list[str]]]  # Each with its line number.


class BadTable(ValueError):
    """A file that cannot be read, with the cause and the remedy."""


class Table(NamedTuple):
    names: list[str]
    features: np.ndarray
    labels: np.ndarray  # ±1


def _text(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise BadTable(f"cannot open it: {error.strerror}.") from None
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    if b"\0" in data:
        raise BadTable("it is not plain text. Save it as CSV in UTF-8.")
    # In a legacy code page, only the names of columns can come out wrong.
    return data.decode("utf-8-sig", errors="replace")


def _rows(text: str) -> tuple[Rows, str]:
    """The rows that are not blank, and the delimiter."""
    filled = [line for line in text.splitlines() if line.strip(" \t,;|\x1a")]
    if len(filled) < 2:
        raise BadTable("it has fewer than two rows.")
    # Commas come last, since they may be decimal marks.
    delimiter = next((mark for mark in ";\t|" if mark in filled[-1].strip()), ",")
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise BadTable(f"line {reader.line_num} is not valid CSV: {error}.") from None
    rows = [(line, row) for line, row in rows if any(row)]
    width = len(rows[0][1])
    for line, row in rows:
        if len(row) != width:
            raise BadTable(
                f"line {line} has {len(row)} cells, but line {rows[0][0]} has {width}. "
                "Remove titles and notes, and give every row the same columns."
            )
    used = [i for i in range(width) if any(row[i] for _, row in rows)]
    return [(line, [row[i] for i in used]) for line, row in rows], delimiter


def _decimal_mark(rows: Rows, delimiter: str) -> str:
    cells = [(line, cell) for line, row in rows for cell in row]
    mark = "," if any("," in cell for _, cell in cells) else "."
    marked = [(line, cell) for line, cell in cells if mark in cell]
    usual = "," if delimiter == ";" else "."
    grouped = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
    if marked and mark != usual and all(grouped.fullmatch(cell) for _, cell in marked):
        line, cell = marked[0]
        raise BadTable(
            f"{cell!r} on line {line} may have a decimal mark or a thousands separator. "
            "Name the decimal mark with --decimal, and save without separators."
        )
    return mark


def _number(cell: str, mark: str) -> float:
    """NaN if `cell` is no number."""
    other = "." if mark == "," else ","
    try:
        return (
            math.nan
            if other in cell
            else float(cell.replace(mark, ".").replace("−", "-"))
        )
    except ValueError:
        return math.nan


def _header(rows: Rows) -> tuple[list[str], Rows]:
    """The names of the columns, and the rows of data."""
    line, first = rows[0]
    numeric = [re.fullmatch(r"[+−-]?[\d.,]+([eE][+-]?\d+)?", cell) for cell in first]
    if all(numeric):
        return [f"column {i + 1}" for i in range(len(first))], rows
    if any(numeric) and not any(cell.lower() in _LABEL_NAMES for cell in first):
        raise BadTable(
            f"line {line} holds both names and numbers, so it may be a header or data. "
            "Mend its cells, or if it is a header, call the label's column y."
        )
    return first, rows[1:]


def _label_column(names: list[str], label: str | None) -> int:
    if label is None:
        return next((i for i, x in enumerate(names) if x.lower() in _LABEL_NAMES), 0)
    if label not in names:
        raise BadTable(f"no column is called {label!r}. It has {', '.join(names)}.")
    return names.index(label)


def read(path: Path, label: str | None = None, decimal: str | None = None) -> Table:
    """Labels are in the column `label`, else one with a usual name, else the first."""
    rows, delimiter = _rows(_text(path))
    names, rows = _header(rows)
    if len(names) < 2:
        raise BadTable(
            "it has one column; expected a label and features, separated by commas, "
            "semicolons or tabs."
        )
    mark = decimal or _decimal_mark(rows, delimiter)
    values = np.array([[_number(cell, mark) for cell in row] for _, row in rows])
    for i, j in np.argwhere(~np.isfinite(values))[:1]:
        line, row = rows[i]
        raise BadTable(
            f"line {line} has {row[j]!r} in {names[j]!r}; expected a finite number with "
            f"the decimal mark {mark!r}. Mend the cell, or remove its row or column."
        )
    column = _label_column(names, label)
    labels = values[:, column]
    if set(labels) not in ({0, 1}, {-1, 1}):
        found = ", ".join(f"{x:g}" for x in np.unique(labels)[:5])
        raise BadTable(
            f"the labels in {names[column]!r} must be 0 and 1, or -1 and 1; found "
            f"{found}. Name the right column with --label."
        )
    others = [i for i in range(len(names)) if i != column]
    if "" in (names[i] for i in others):
        raise BadTable("a column has no name. If it holds row numbers, remove it.")
    return Table(
        [names[i] for i in others], values[:, others], np.where(labels > 0, 1, -1)
    )
