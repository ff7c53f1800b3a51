"""Finding the header and the first row of data in a grid of text, from a file or a sheet."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxrb.files.logs.table import distinct, example
from jaxrb.files.logs.units import parse_unit

Row = Sequence[str]

HEAD_ROWS = 2000
"""The header must come within this many rows."""
COMMENT_MARKS = ("#", "%", "//", "```")

_NUMBER = re.compile(r"[-+−]?(?:\d[\d.,'\u00a0\u202f]*|[.,]\d+)(?<![,'])(?:[eE][-+−]?\d+)?\s*(.*)")
_STAMP = re.compile(r"(?:[^;\t|]{6,20}[ T_])?\d\d?:\d\d[:.,\d]*\s?[A-Za-z]{0,4}(?:[-+][\d:]+)?")
_MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "undefined", "-", "inf", "-inf"}
_RUN = 3


class Layout(NamedTuple):
    """The column names, the index of the first row of data, and a cell of each column."""

    names: list[str]
    start: int
    examples: dict[str, str]


def is_value(cell: str) -> bool:
    """Whether a cell is a number, with or without a unit, or a time of day."""
    cell = cell.strip()
    number = _NUMBER.fullmatch(cell)
    if number and (not number[1] or (number[1][0] not in ",;|" and parse_unit(number[1]))):
        return True
    return bool(_STAMP.fullmatch(cell))


def _text_positions(row: Row) -> set[int]:
    return {
        i
        for i, cell in enumerate(row)
        if cell.strip().lower() not in _MISSING and not is_value(cell)
    }


def _filled(row: Row) -> list[str]:
    return [cell for cell in row if cell.strip()]


def typical_rows(rows: Sequence[Row]) -> list[Row]:
    """Those of the last rows that have the width at which most of the values are found."""
    last = itertools.islice((row for row in reversed(rows) if _filled(row)), 40)
    scored = [(row, count) for row in last if (count := sum(map(is_value, row))) >= 2]
    weights: Counter[int] = Counter()
    for row, count in scored:
        weights[len(row)] += count
    return [row for row, _ in scored if len(row) == weights.most_common(1)[0][0]]


def _first_data_row(rows: Sequence[Row], typical: Sequence[Row]) -> int:
    """The start of the first run of rows with values where the typical rows have them."""
    texts = Counter(position for row in typical for position in _text_positions(row))
    numeric = {i for row in typical for i, cell in enumerate(row) if is_value(cell)}
    numeric -= {position for position, count in texts.items() if 2 * count > len(typical)}
    run: list[int] = []
    for index, row in enumerate(rows):
        if not _filled(row) or row[0].lstrip().startswith(COMMENT_MARKS):
            continue
        values = sum(is_value(cell) for i, cell in enumerate(row) if i in numeric)
        strays = len(_text_positions(row) & numeric)
        if 2 * len(row) > len(typical[0]) and values > strays:
            run.append(index)
            if len(run) == min(_RUN, len(typical)):
                break
        elif not values or 2 * len(row) <= len(typical[0]):
            run = []
    return run[0] if run else next(i for i, row in enumerate(rows) if row is typical[-1])


def _is_units_row(row: Row) -> bool:
    cells = _filled(row)
    bare = sum(parse_unit(cell) is not None for cell in cells)
    return bare >= 2 and (2 * bare >= len(cells) or all(len(cell) <= 8 for cell in cells))


def _header(above: list[Row], width: int) -> list[str]:
    """Column names from the rows above the data, with any rows of units or groups merged in."""
    above = [[cell.strip() for cell in row] for row in above if len(_filled(row)) > 1]
    units = above.pop() if len(above) > 1 and _is_units_row(above[-1]) else []
    while above and (2 * len(_filled(above[-1])) <= width or not _text_positions(above[-1])):
        above.pop()
    if not above:
        return []
    names = list(above.pop())
    names[0] = names[0].lstrip("#%/ ") if names[0].startswith(COMMENT_MARKS) else names[0]
    if above and len(set(_filled(names))) < len(_filled(names)):
        groups = itertools.accumulate(above[-1], lambda left, cell: cell or left)
        padded = itertools.chain(groups, itertools.repeat(_filled(above[-1])[-1]))
        names = [f"{group} {name}" for group, name in zip(padded, names, strict=False)]
    return [
        f"{name} ({unit.strip('()[]')})" if unit else name
        for name, unit in itertools.zip_longest(names, units[: len(names)], fillvalue="")
    ]


def find_layout(
    rows: Sequence[Row], header_row: Callable[[int, int], Row] | None = None
) -> Layout | None:
    """The layout of `rows`, or None if they hold no numbers.

    `header_row(index, width)` splits a row above the data, where that takes more care.
    """
    typical = typical_rows(rows)
    if not typical:
        return None
    width = max(max(i for i, cell in enumerate(row) if cell.strip()) for row in typical) + 1
    start = _first_data_row(rows, typical)
    above = [header_row(i, width) if header_row else rows[i] for i in range(start)]
    names = distinct(_header(above, width) or [""] * width)
    columns = itertools.zip_longest(*typical, fillvalue="")
    return Layout(names, start, dict(zip(names, map(example, columns), strict=False)))
