"""Excel workbooks. Each sheet is a table like a text file's."""

import contextlib
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from ..notes import Note, held, listed
from ..text.cells import Row
from ..text.decoding import TEXT_GROWTH
from ..text.margins import count_headings
from ..text.numbers import is_number, to_number
from ..text.tables import table_variable
from ..variables import Request, Unreadable, Variable, Variables, require_room
from .packed import unpacked_size


def workbook_variables(path: Path, request: Request) -> Variables:
    """The sheets by their titles. A name is a title, "title:columns", or the columns alone."""
    import openpyxl

    require_room(path, (unpacked_size(path),), TEXT_GROWTH // 2)  # Most of a sheet's text is markup.
    with warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with contextlib.closing(book):
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            title, _, columns = (request.name or "").partition(":")
            if title in sheets:
                sheets = {title: sheets[title]}
            else:
                columns = request.name or ""
            tables = {title: _rows(path, sheet, request.options.decimal) for title, sheet in sheets.items()}

    variables: Variables = {}
    complaints = []
    for title, rows in tables.items():
        if not any(request.labels or is_number(cell) for row in rows for cell in row.cells):
            continue
        try:
            with held() as notes:
                variable = table_variable(f"{path}:{title}", rows, replace(request, name=columns or None))
            origin = ", ".join(filter(None, (f"sheet {title}", variable.origin)))
            variables[title] = replace(variable, origin=origin, load=partial(_load, variable, notes))
        except Unreadable as error:
            complaints.append(str(error))
            if not columns:  # It stays a candidate, so that a typing error never makes another sheet the choice.
                body = rows[count_headings(rows) :] or rows
                variables[title] = Variable((len(body), body[-1].extent), partial(_fail, error))
    if request.name is None:
        return variables
    if len(variables) == 1:
        return {request.name: variables.popitem()[1]}
    if len(tables) == 1:
        raise Unreadable(complaints[0] if complaints else f"{path}:{next(iter(tables))} holds no numbers.")
    raise Unreadable(
        f"{path} has no sheet {request.name!r}, and {len(variables)} sheets with such columns. Its sheets are "
        f"{listed(list(tables), 20)}. Pick one, as in {path}:{next(iter(variables or tables))}:{request.name}"
    )


def _rows(path: Path, sheet: Any, decimal: str | None) -> list[Row]:
    """The cells as text, with decimal points even where a number was typed as text with a decimal comma."""
    sheet.reset_dimensions()  # Programs often state them wrongly.
    rows, width, typed = [], 0, []
    for line, values in enumerate(sheet.values, 1):
        if line > 2**20:
            raise ValueError("a row lies past the end of the sheet")
        row = Row(line, ["" if value is None else str(value).strip() for value in values])
        if extent := row.extent:
            rows.append(row := Row(line, row.cells[:extent]))
            require_room(path, (len(rows), width := max(width, extent)), 32)
            typed += [(row, n) for n, value in enumerate(values[:extent]) if isinstance(value, str)]

    readings = [{mark: to_number(row.cells[n], mark) for mark in ".,"} for row, n in typed]
    shown = {mark for one in readings for mark in one if one[mark] is not None and None in one.values()}
    decimal = decimal or (shown.pop() if len(shown) == 1 else None)
    for (row, n), one in zip(typed, readings, strict=True):
        if None not in one.values() and "," in row.cells[n] and decimal is None:
            raise Unreadable(
                f"{path}:{sheet.title}, row {row.line}: the text {row.cells[n]!r} could be "
                f'{one["."]} (--decimal ".") or {one[","]} (--decimal ",").'
            )
        if one[","] is not None and (one["."] is None or decimal == ","):
            row.cells[n] = str(one[","]).removesuffix(".0")
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _load(variable: Variable, notes: list[Note]) -> Any:
    for note in notes:
        note.send()
    return variable.load()


def _fail(error: Unreadable) -> NoReturn:
    raise error
