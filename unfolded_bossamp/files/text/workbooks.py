"""Excel workbooks. Each sheet is a table like a text file's."""

import contextlib
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

from ..errors import Unreadable, require_room
from ..formats.packed import unpacked_size
from ..notes import collecting_notes, listed, send
from ..variables import Request, Variable, Variables
from .cells import Number, Row, Table, is_number, to_number
from .decoding import TEXT_GROWTH
from .grid import count_headings
from .tables import table_variable

_LAST_ROW = 2**20
_BYTES_PER_CELL = 32


class _TextCell(NamedTuple):
    """A cell that is stored as text, and its value with either decimal mark."""

    row: Row
    column: int
    with_point: Number | None
    with_comma: Number | None


def workbook_variables(path: Path, request: Request) -> Variables:
    """The sheets by their titles. A name is a title, "title:columns", or the columns alone."""
    tables, columns = _read_sheets(path, request)
    variables: Variables = {}
    errors = []
    for title, rows in tables.items():
        if not _has_data(rows, request):
            continue
        try:
            variables[title] = _sheet_variable(path, title, rows, replace(request, name=columns))
        except Unreadable as error:
            errors.append(error)
            if columns is None:
                variables[title] = _spoiled_sheet(rows, error)

    if request.name is None:
        return variables
    if len(variables) == 1:
        return {request.name: next(iter(variables.values()))}
    if len(tables) == 1:
        raise errors[0] if errors else Unreadable(f"{path}:{next(iter(tables))} holds no numbers.")
    example = f"{path}:{next(iter(variables or tables))}:{request.name}"
    raise Unreadable(
        f"{path} has no sheet {request.name!r}, and {len(variables)} sheets with such columns. Its sheets are "
        f"{listed(list(tables), 20)}. Pick one, as in {example}"
    )


def _has_data(rows: list[Row], request: Request) -> bool:
    if request.labels:
        return bool(rows)
    return any(any(map(is_number, row.cells)) for row in rows)


def _read_sheets(path: Path, request: Request) -> tuple[dict[str, list[Row]], str | None]:
    """The rows of the sheet that the request names, or else of every sheet; and the columns that it names."""
    import openpyxl

    require_room(path, (unpacked_size(path),), TEXT_GROWTH // 2)  # Most of a sheet's text is markup.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            title, _, columns = (request.name or "").partition(":")
            sheets = [sheet for sheet in book.worksheets if sheet.title == title]
            if not sheets:
                sheets, columns = book.worksheets, request.name or ""
            tables = {sheet.title: _rows(path, sheet, request.options.decimal) for sheet in sheets}
    return tables, columns or None


def _sheet_variable(path: Path, title: str, rows: list[Row], request: Request) -> Variable:
    """Its notes wait until it is chosen."""

    def in_file(table: Table) -> Table:
        empty_lines = frozenset(range(1, rows[-1].line)).difference(row.line for row in rows)
        return table._replace(content=path.read_bytes(), sheet=title, empty_lines=empty_lines)

    with collecting_notes() as notes:
        table = table_variable(f"{path}:{title}", rows, request, in_file)

    def load() -> Any:
        send(notes)
        return table.load()

    origin = f"sheet {title}, {table.origin}" if table.origin else f"sheet {title}"
    return replace(table, origin=origin, load=load)


def _spoiled_sheet(rows: list[Row], error: Unreadable) -> Variable:
    """It stays a candidate, so that a typing error never makes another sheet the choice."""

    def fail() -> NoReturn:
        raise error

    body = rows[count_headings(rows) :] or rows
    return Variable((len(body), body[-1].extent), fail)


def _rows(path: Path, sheet: Any, decimal: str | None) -> list[Row]:
    """The cells as text, with decimal points even where a number was typed as text with a decimal comma."""
    sheet.reset_dimensions()  # Programs often state them wrongly.
    rows = []
    text_cells = []
    width = 0
    for line, values in enumerate(sheet.values, 1):
        if line > _LAST_ROW:
            raise ValueError("a row lies past the end of the sheet")
        cells = ["" if value is None else str(value).strip() for value in values]
        extent = Row(line, cells).extent
        if not extent:
            continue
        row = Row(line, cells[:extent])
        rows.append(row)
        width = max(width, extent)
        require_room(path, (len(rows), width), _BYTES_PER_CELL)
        for column, cell in enumerate(row.cells):
            if isinstance(values[column], str):
                text_cells.append(_TextCell(row, column, to_number(cell, "."), to_number(cell, ",")))

    _replace_decimal_commas(f"{path}:{sheet.title}", text_cells, decimal or _evident_decimal(text_cells))
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _evident_decimal(cells: list[_TextCell]) -> str | None:
    """The mark of those cells that are a number with only one of the two, if they agree."""
    marks = set()
    for cell in cells:
        if cell.with_comma is None and cell.with_point is not None:
            marks.add(".")
        if cell.with_point is None and cell.with_comma is not None:
            marks.add(",")
    return marks.pop() if len(marks) == 1 else None


def _replace_decimal_commas(where: str, cells: list[_TextCell], decimal: str | None) -> None:
    for row, column, with_point, with_comma in cells:
        if with_comma is None:
            continue
        text = row.cells[column]
        if with_point is None or decimal == ",":
            row.cells[column] = str(with_comma).removesuffix(".0")
        elif decimal is None and "," in text:
            raise Unreadable(
                f"{where}, row {row.line}: the text {text!r} could be "
                f'{with_point} (--decimal ".") or {with_comma} (--decimal ",").'
            )
