"""Octave's text format, which its `save` writes by default."""

import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..text.decoding import read_lines
from ..variables import Request, Shape, Variable, Variables

_NUMERIC = re.compile(r"(global )?(sparse )?(float |u?int\d+ )?(complex |bool )?(matrix|scalar)|bool")


def octave_variables(path: Path, request: Request) -> Variables:
    """Matrices under their own names, also those inside structs and cells. A repeated name gets a number."""
    text = "\n".join(read_lines(path, request.options.encoding))
    variables: Variables = {}
    seen: Counter[str] = Counter()
    for block in re.split(r"^# name: ", text, flags=re.M)[1:]:
        variable = _variable(block)
        if variable is None:
            continue
        name = block.partition("\n")[0].strip().replace("<cell-element>", "cell")
        seen[name] += 1
        key = name if seen[name] == 1 else f"{name}{{{seen[name]}}}"
        variables[key] = variable
    return variables


def _variable(block: str) -> Variable | None:
    """From a name, lines of "# key: value", and the numbers. None if it holds something else."""
    keys = dict(re.findall(r"^# (\w+): *(.*?) *$", block, re.M))
    kind = keys.get("type", "")
    if not _NUMERIC.fullmatch(kind):
        return None
    lines = [line for line in block.split("\n")[1:] if line.strip() and not line.startswith("#")]
    order: Literal["C", "F"]
    if "ndims" in keys:
        shape = tuple(map(int, lines.pop(0).split()))
        order = "F"
    else:
        shape = (int(keys.get("rows", 1)), int(keys.get("columns", 1)))
        order = "C"
    if "sparse" in kind:
        return Variable(shape, partial(_load_sparse, lines, "complex" in kind, shape))
    return Variable(shape, partial(_load_dense, lines, "complex" in kind, shape, order))


def _numbers(lines: list[str]) -> np.ndarray:
    """A complex number is written as (real,imaginary), and gives two."""
    text = re.sub(r"[(),]", " ", " ".join(lines))
    return np.array(text.replace("NA", "nan").split(), float)


def _load_dense(lines: list[str], is_complex: bool, shape: Shape, order: Literal["C", "F"]) -> np.ndarray:
    numbers = _numbers(lines)
    values = numbers.view(complex) if is_complex else numbers
    return values.reshape(shape, order=order)


def _load_sparse(lines: list[str], is_complex: bool, shape: Shape) -> Any:
    """Each line has a row and a column, counted from 1, and a value."""
    import scipy.sparse

    entries = _numbers(lines).reshape(-1, 4 if is_complex else 3)
    rows, columns = entries[:, :2].T.astype(int) - 1
    values = entries[:, 2] + 1j * entries[:, 3] if is_complex else entries[:, 2]
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)
