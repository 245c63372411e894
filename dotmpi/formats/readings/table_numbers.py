"""A table's cells as numbers, whichever decimal mark and digit grouping it was saved with."""

import re
import unicodedata

import numpy as np

from dotmpi.arrays import Array
from dotmpi.errors import InputError
from dotmpi.formats.readings.channels import quoted
from dotmpi.formats.readings.table_layout import Table

_OTHER_MARK = {".": ",", ",": "."}
_EITHER_MEANING = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 and 1,234
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{grouping} '\u2019]\d{{3}})+([{decimal}]\d*)?")
    for decimal, grouping in _OTHER_MARK.items()
}
_NO_VALUE = re.compile(r"|-+|\u2014|\?|n/?a|n\.a\.|null|none|missing|#[\w/]+[!?]?", re.IGNORECASE)


def read_numbers(table: Table, quantities: list[str], decimal: str | None) -> dict[str, Array]:
    """The columns by quantity, with NaN for cells that hold no value."""
    columns = {quantity: table.cells(quantity) for quantity in quantities}
    decimal = decimal or _decimal_mark(table, columns)
    return {q: _column(table, q, cells, decimal) for q, cells in columns.items()}


def _decimal_mark(table: Table, columns: dict[str, list[str]]) -> str:
    """The mark that the first cell with only one meaning shows."""
    doubtful = None
    for quantity, cells in columns.items():
        if not re.search("[.,]", "".join(cells)):
            continue
        for row, cell in enumerate(cells):
            marks = re.findall("[.,]", cell)
            if not marks or not re.search(r"\d", cell):
                continue
            if not _EITHER_MEANING.fullmatch(_plain(cell)):
                return _OTHER_MARK[marks[-1]] if marks.count(marks[-1]) > 1 else marks[-1]
            # Points group digits only where commas are decimal marks, and so not delimiters.
            if marks == [","] or table.delimiter != ",":
                doubtful = doubtful or (quantity, row)
    if doubtful is None:
        return "."
    quantity, row = doubtful
    if table.delimiter != ";" and _only_fixed_points(columns):
        return "."
    raise InputError(
        f"{table.path}, line {table.rows[row][0]}: in {quoted(columns[quantity][row])}, under "
        f"{quoted(table.columns[quantity].heading)}, the mark may be decimal or may group "
        'thousands, and no other cell settles it; set data.decimal to "." or ","'
    )


def _only_fixed_points(columns: dict[str, list[str]]) -> bool:
    """Whether a column with a point has one in every cell, as a program's %.3f gives."""
    marked = (cells for cells in columns.values() if re.search("[.,]", "".join(cells)))
    return all("." in cell for cells in marked for cell in cells if re.search(r"\d", cell))


def _column(table: Table, quantity: str, cells: list[str], decimal: str) -> Array:
    joined = "\0".join(cells)
    if _OTHER_MARK[decimal] not in joined and "_" not in joined:
        try:
            return np.array(list(map(float, joined.replace(",", ".").split("\0"))))
        except ValueError:
            pass  # some cell needs a closer look
    column = table.columns[quantity]
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            values[row] = _number(cell, decimal, "nm" if quantity == "wavelength" else column.unit)
        except ValueError:
            hint = ""
            if _OTHER_MARK[decimal] in cell and re.search(r"\d", cell):
                hint = f' with the decimal mark "{decimal}"; use one mark, and see data.decimal'
            raise InputError(
                f"{table.path}, line {table.rows[row][0]}: {quoted(cell)} under "
                f"{quoted(column.heading)} is not a number{hint}"
            ) from None
    return values


def _number(cell: str, decimal: str, unit: str) -> float:
    text = _plain(cell)
    if _NO_VALUE.fullmatch(text):
        return np.nan
    text = text.removesuffix(unit).rstrip()
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub(f"[{_OTHER_MARK[decimal]} '\u2019]", "", text)
    if _OTHER_MARK[decimal] in text or "_" in text:
        raise ValueError(cell)
    return float(re.sub(r"(?<=\d)[dD](?=[-+]\d)", "e", text.replace(",", ".")))  # Fortran's 1D-3


def _plain(cell: str) -> str:
    """Without typographic minus signs and spaces, or a spreadsheet's marks for text."""
    text = re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", cell)).strip()
    return text.removeprefix("=").strip("\"'").strip()
