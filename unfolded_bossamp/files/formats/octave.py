"""Octave's text format, which its `save` writes by default."""

import re
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..text.decoding import read_lines
from ..variables import Request, Shape, Variable, Variables

_NUMERIC = re.compile(r"(global )?(sparse )?(float |u?int\d+ )?(complex |bool )?(matrix|scalar)|bool")


def octave_variables(path: Path, request: Request) -> Variables:
    """Matrices under their own names, also those inside structs and cells. A repeated name gets a number."""
    _, *blocks = re.split(r"^# name: ", "\n".join(read_lines(path, request.options.encoding)), flags=re.M)
    variables: Variables = {}
    seen: Counter[str] = Counter()
    for block in blocks:
        name, *lines = block.split("\n")
        keys = dict(re.findall(r"^# (\w+): *(.*?) *$", block, re.M))
        if not _NUMERIC.fullmatch(kind := keys.get("type", "")):
            continue
        lines = [line for line in lines if line.strip() and not line.startswith("#")]
        sides = lines.pop(0).split() if "ndims" in keys else (keys.get("rows", 1), keys.get("columns", 1))
        shape, name = tuple(map(int, sides)), name.strip().replace("<cell-element>", "cell")
        seen[name] += 1
        load = partial(_load, lines, kind, shape, "F" if "ndims" in keys else "C")
        variables[name if seen[name] == 1 else f"{name}{{{seen[name]}}}"] = Variable(shape, load)
    return variables


def _load(lines: list[str], kind: str, shape: Shape, order: Any) -> Any:
    numbers = np.array(re.sub(r"[(),]", " ", " ".join(lines)).replace("NA", "nan").split(), float)
    if "sparse" not in kind:
        return (numbers.view(complex) if "complex" in kind else numbers).reshape(shape, order=order)
    import scipy.sparse

    rows, columns, *parts = numbers.reshape(-1, 3 + ("complex" in kind)).T
    values = parts[0] + 1j * parts[1] if "complex" in kind else parts[0]
    return scipy.sparse.coo_array((values, (rows.astype(int) - 1, columns.astype(int) - 1)), shape=shape)
