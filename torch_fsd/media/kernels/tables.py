"""A table of numbers, as people and spreadsheets save it."""

import csv
import re
import unicodedata

import numpy as np

from torch_fsd.media.text import decode


def read_table(data: bytes) -> np.ndarray:
    return _parse_table(_decode(data))


def _decode(data: bytes) -> str:
    text, _ = decode(data)
    if "\0" in text:
        raise ValueError("it is not text, .npy or an image")
    return unicodedata.normalize("NFKC", text).translate({0x2212: "-", 0xFEFF: "", 0x200B: ""})


def _parse_table(text: str) -> np.ndarray:
    if error := re.search(r"#(N/A|[A-Z/0]{3,}[!?])", text):  # it would pass for a comment
        number = len(text[: error.end()].splitlines())
        raise ValueError(f"line {number} has the spreadsheet error {error[0]}")
    lines = [
        (number, re.sub(r"[\[\]]|^```.*", "", line.partition("#")[0]).strip(" "))
        for number, line in enumerate(text.splitlines(), 1)
    ]
    lines = [(number, line) for number, line in lines if line.strip(",;\t \"'|")]
    # Titles come first. A row with a typo in it is still mostly numbers, and is not skipped.
    while lines and _is_title(lines[0][1]):
        del lines[0]
    if not lines:
        raise ValueError("it holds no rows of numbers")
    separator = _separator([line for _, line in lines])
    table = [(number, _cells(line, separator)) for number, line in lines]
    while all(cells and not cells[0] for _, cells in table):  # a spreadsheet's empty first column
        table = [(number, cells[1:]) for number, cells in table]
    if separator == ",":
        _check_commas(table)
    _check_thousands(table)
    rows = []
    for number, cells in table:
        values = [_number(cell) for cell in cells]
        if None in values:
            raise ValueError(f"line {number} has {cells[values.index(None)]!r}, which is no number")
        if len(cells) != len(table[0][1]):
            raise ValueError(
                f"line {number} has {len(cells)} values but line {table[0][0]} has "
                f"{len(table[0][1])}"
            )
        rows.append(values)
    if len(rows) > 1 and len(rows[0]) > 2 and rows[0] == list(range(len(rows[0]))):
        raise ValueError(f"line {table[0][0]} looks like column numbers: save it without a header")
    return np.array(rows, dtype=np.float64)


def _check_commas(table: list[tuple[int, list[str]]]) -> None:
    """Refuse commas that may be decimal: `0,25` alone on every line, or a cell such as `05`."""
    column = all(len(cells) == 2 and cells[0] == "0" and cells[1].isdigit() for _, cells in table)
    for number, cells in table:
        if column or any(re.fullmatch(r"0\d+", cell) for cell in cells):
            raise ValueError(
                f"line {number} is ambiguous, since its commas may be decimal: use decimal "
                "points, or semicolons between the values"
            )


def _check_thousands(table: list[tuple[int, list[str]]]) -> None:
    """Refuse `1,250` or `1.250` among whole numbers, where the mark may group thousands."""
    cells = [(number, cell) for number, cells in table for cell in cells]
    whole = [int(cell) for _, cell in cells if re.fullmatch(r"[-+]?\d+", cell, re.ASCII)]
    marked = [(number, cell) for number, cell in cells if re.search(r"[.,]", cell)]
    for mark, least in ((",", 1), (".", 20)):  # a point is seldom anything but decimal
        own = [(number, cell) for number, cell in marked if mark in cell]
        grouped = all(re.fullmatch(rf"-?[1-9]\d{{0,2}}(\{mark}\d{{3}})+", cell) for _, cell in own)
        if own and grouped and (len(own) < len(marked) or max(whole, default=0) >= least):
            raise ValueError(
                f"line {own[0][0]} has {own[0][1]}, which is ambiguous, since the mark may be "
                "decimal or group thousands: save the table without thousands separators"
            )


def _is_title(line: str) -> bool:
    words = [word.strip("\"'") for word in re.split(r"[\s,;|]+", line.strip()) if word]
    numbers = sum(_number(word) is not None for word in words)
    starts_as_number = bool(re.match(r"[-+.]?\d[\d.]*$", words[0]))
    return 2 * numbers <= len(words) and not (starts_as_number and 2 * numbers == len(words))


def _separator(lines: list[str]) -> str | None:
    """The mark between values, or None for white space. Other commas are decimal."""
    body = [line.strip().rstrip(";") for line in lines]
    for mark in ";|\t":
        if any(mark in line for line in body) and not any(", " in line for line in body):
            return mark
    if any(re.search(r"\d\"? +\"?[-+.\d]", line) for line in body):
        return None
    return ","


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.rstrip().rstrip(";")
    cells = line.split() if separator is None else next(csv.reader([line], delimiter=separator))
    cells = [cell.strip().strip("\"'").rstrip(",") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str) -> float | None:
    try:
        return None if "_" in cell else float(cell.replace(",", "."))
    except ValueError:
        return None
