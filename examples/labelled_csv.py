"""Reads a table of numeric features and two-valued labels, as people save them."""

import csv
import io
import re
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

_LABEL_NAMES = ("y", "label", "target", "class")
_NOT_UTF_8 = 'it is not plain text in UTF-8. Save it again as "CSV UTF-8".'
_NUMBER = r"[+−-]?[\d.,]+(?:[eE][+-]?\d+)?"


class BadTable(ValueError):
    """A file that cannot be read, with the cause and the remedy."""


class Table(NamedTuple):
    names: list[str]
    features: np.ndarray
    labels: np.ndarray  # ±1


def _cells(path: Path) -> tuple[pd.DataFrame, str]:
    """The cells that are not in a blank row or column, by line, and the delimiter."""
    try:
        text = path.read_text("utf-8-sig").rstrip("\x1a")
    except OSError as error:
        raise BadTable(f"cannot open it: {error.strerror}.") from None
    except UnicodeDecodeError:
        raise BadTable(_NOT_UTF_8) from None
    if "\0" in text:
        raise BadTable(_NOT_UTF_8)
    # Excel may name the delimiter. Otherwise commas come last, as possible decimal marks.
    named = re.match(r'"?sep=(.)"?', text, re.IGNORECASE)
    last = text.strip(" \t\r\n,;|").rpartition("\n")[2]
    delimiter = named[1] if named else next((x for x in ";\t|" if x in last), ",")
    body = io.StringIO(text[named.end() if named else 0 :])
    reader = csv.reader(body, delimiter=delimiter)
    try:
        rows = dict((reader.line_num, [x.strip() or None for x in row]) for row in reader)
    except csv.Error as error:
        raise BadTable(f"line {reader.line_num} is not valid CSV: {error}.") from None
    # Rows may differ in length, which `pd.read_csv` would refuse or shift.
    cells = pd.DataFrame([dict(enumerate(x)) for x in rows.values()], list(rows))
    cells = cells.dropna(how="all")
    if len(cells) < 2:
        raise BadTable("it has fewer than two rows.")
    return cells.dropna(how="all", axis=1).fillna("").astype(str), delimiter


def _named(cells: pd.DataFrame) -> pd.DataFrame:
    """The rows of data under their names, without any title."""
    widths = (cells != "").cumsum(axis=1).to_numpy().argmax(axis=1) + 1
    width = np.sort(widths[1:])[(len(widths) - 1) // 2]
    numeric = cells.apply(lambda column: column.str.fullmatch(_NUMBER)).to_numpy()
    top = 0
    while top + 2 < len(cells) and widths[top] != width and not numeric[top, 0]:
        if widths[top] > 1 and numeric[top + 1, 0]:
            break  # A header, whose last name is missing or has no data.
        top += 1
    width = max(width, widths[top])
    for i in np.flatnonzero(widths[top:] > width)[:1] + top:
        raise BadTable(
            f"line {cells.index[i]} has {widths[i]} cells, but the table has {width} "
            "columns. Remove notes, and quote any cell that holds the delimiter."
        )
    cells, numeric = cells.iloc[top:, :width], numeric[top, :width]
    if width < 2:
        raise BadTable("it has one column. Separate cells by commas, semicolons or tabs.")
    if numeric.all():
        return cells.set_axis([f"column {i + 1}" for i in range(width)], axis=1)
    if numeric.any() and not cells.iloc[0].str.lower().isin(_LABEL_NAMES).any():
        raise BadTable(
            f"line {cells.index[0]} holds both names and numbers, so it may be a header "
            "or data. Mend its cells, or if it is a header, call the label's column y."
        )
    return cells.iloc[1:].set_axis(list(cells.iloc[0]), axis=1)


def _numbers(cells: pd.DataFrame, delimiter: str, mark: str | None) -> np.ndarray:
    flat = pd.Series(cells.to_numpy().ravel(), cells.index.repeat(cells.shape[1]), str)
    if mark is None:
        mark = "," if flat.str.fullmatch(r"[+−-]?[\d.]*,[\d,eE+-]+").any() else "."
        marked = flat[flat.str.contains(mark, regex=False)]
        is_grouped = marked.str.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
        if len(marked) and (mark == ",") != (delimiter == ";") and is_grouped.all():
            raise BadTable(
                f"{marked.iloc[0]!r} on line {marked.index[0]} may have a decimal mark "
                "or a thousands separator. Name the decimal mark with --decimal."
            )
    plain = flat.str.translate(str.maketrans(",.−", ".,-" if mark == "," else ",.-"))
    values = pd.to_numeric(plain, errors="coerce").to_numpy(float).reshape(cells.shape)
    for i, j in np.argwhere(~np.isfinite(values))[:1]:
        name, cell = cells.columns[j], cells.iloc[i, j]
        if np.isnan(values[:, j]).all():
            text = next(filter(None, cells.iloc[:, j]), None)
            state = f"holds text, such as {text!r}" if text else "is empty"
            raise BadTable(
                f"the column {name!r} {state}. Fill it with numbers, "
                f"or leave it out with --ignore {shlex.quote(name)}."
            )
        raise BadTable(
            f"line {cells.index[i]} has {cell!r} in {name!r}; expected a finite number "
            f"with the decimal mark {mark!r}. Mend the cell, or remove its row."
        )
    return values


def read(
    path: Path,
    label: str | None = None,
    decimal: str | None = None,
    ignore: Sequence[str] = (),
) -> Table:
    """Labels are in the column `label`, else one with a usual name, else the first."""
    cells, delimiter = _cells(path)
    cells = _named(cells)
    for name in {*ignore, label} - {None, *cells.columns}:
        raise BadTable(
            f"no column is called {name!r}. It has {', '.join(cells.columns)}."
        )
    cells = cells.drop(columns=[name for name in ignore if name != label])
    names, values = list(cells.columns), _numbers(cells, delimiter, decimal)
    usual = (x for x in names if x.lower() in _LABEL_NAMES)
    column = names.index(label or next(usual, names[0]))
    name, labels = names.pop(column), values[:, column]
    if set(labels) not in ({0, 1}, {-1, 1}):
        found = ", ".join(f"{x:g}" for x in np.unique(labels)[:5])
        raise BadTable(
            f"the labels in {name!r} must be 0 and 1, or -1 and 1; found {found}. Name "
            "the right column with --label."
        )
    if "" in names:
        raise BadTable("a column has no name. If it holds row numbers, pass --ignore ''.")
    return Table(names, np.delete(values, column, axis=1), np.where(labels > 0, 1, -1))
