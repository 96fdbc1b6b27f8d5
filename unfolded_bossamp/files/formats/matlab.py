"""MATLAB's formats 4 to 7 through SciPy, its format 7.3, which is HDF5, and Octave's text."""

import re
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import IO, Any, Literal

import numpy as np

from ..errors import require_room
from ..text.decoding import read_lines
from ..variables import Request, Shape, Variable, Variables, as_complex, loaded, member_variables
from .hdf5 import dataset_values

_FORMATS_5_TO_7, _FORMAT_7_3 = 1, 2  # As SciPy numbers them.
_BYTE_ORDER_AT = 126
_MATRIX, _COMPRESSED = 14, 15
_ELEMENT_TYPES = set(range(1, 19)) - {8, 10, 11}
_TAG_BYTES = 8
_ENOUGH_FOR_A_TAG = 4096  # Compressed bytes.

# Loads a value again, in its declared type. MATLAB stores whole doubles as small integers.
Reload = Callable[[], Any]

_INTEGERS = ("int8", "int16", "int32", "int64", "uint8", "uint16", "uint32", "uint64")
# NumPy's name for each of MATLAB's numeric classes.
_CLASSES = {"double": "float64", "single": "float32", "logical": "bool", **{name: name for name in _INTEGERS}}

_OCTAVE_NUMERIC = re.compile(r"(global )?(sparse )?(float |u?int\d+ )?(complex |bool )?(matrix|scalar)|bool")


def matlab_variables(path: Path, request: Request) -> Variables:
    """Arrays by name, as MATLAB spells them: "s.field", "c{2}", "s(2).field". A named one is loaded alone."""
    import scipy.io

    with path.open("rb") as file:
        version, _ = scipy.io.matlab.matfile_version(file)
        unpacked_sizes = _check_tags(file) if version == _FORMATS_5_TO_7 else []
    if version == _FORMAT_7_3:
        return _format_7_3_variables(path)

    declared = _declared_variables(path)
    names = [name for name, _, _ in declared]
    wanted = re.split(r"[.{(:]", request.name or "")[0]
    only = None
    if wanted in names:
        only = [wanted]
        place = names.index(wanted)
        if len(unpacked_sizes) == len(declared):
            unpacked_sizes = [unpacked_sizes[place]]
        declared = [declared[place]]
    for _, shape, kind in declared:
        if kind not in ("sparse", "logical"):  # SciPy calls a sparse logical "logical".
            require_room(path, shape, np.dtype(_CLASSES.get(kind, "float64")).itemsize)
    require_room(path, (sum(unpacked_sizes),), 1)

    variables: Variables = {}
    for name, value in _loadmat(path, variable_names=only).items():
        if not name.startswith("__"):
            variables |= _variables(value, name, cache(partial(_in_declared_type, path, name)))
    return variables


def _check_tags(file: IO[bytes]) -> list[int]:
    """SciPy looks up an element's type without checking it, so a damaged one would crash the process.

    Returns the unpacked size of each compressed variable.
    """
    file.seek(_BYTE_ORDER_AT)
    layout = "<II" if file.read(2) == b"IM" else ">II"
    sizes = []
    while len(tag := file.read(_TAG_BYTES)) == _TAG_BYTES:
        word, size = struct.unpack(layout, tag)
        inline_size, kind = divmod(word, 2**16)
        if kind not in _ELEMENT_TYPES:
            raise ValueError(f"unknown element at byte {file.tell() - _TAG_BYTES}")
        if kind == _COMPRESSED:
            start = file.read(min(size, _ENOUGH_FOR_A_TAG))
            inner_tag = zlib.decompressobj().decompress(start, _TAG_BYTES)
            _, unpacked_size = struct.unpack(layout, inner_tag)
            sizes.append(unpacked_size)
            file.seek(size - len(start), 1)
        elif not inline_size and kind != _MATRIX:  # A matrix is a series of elements, which are checked in turn.
            padding = -size % _TAG_BYTES
            file.seek(size + padding, 1)
    return sizes


def _declared_variables(path: Path) -> list[tuple[str, Shape, str]]:
    """Each one's name, shape and class."""
    import scipy.io

    try:
        with warnings.catch_warnings(action="ignore"):
            return scipy.io.whosmat(path, appendmat=False)
    except TypeError:  # SciPy cannot list a file that has a string or a table, but can load it.
        return []


def _loadmat(path: Path, **options: Any) -> dict[str, Any]:
    import scipy.io

    with warnings.catch_warnings(action="ignore"):
        return scipy.io.loadmat(path, appendmat=False, **options)


def _in_declared_type(path: Path, name: str) -> np.ndarray:
    """Only for integers, since `mat_dtype` drops imaginary parts."""
    return _loadmat(path, variable_names=[name], mat_dtype=True)[name]


def _variables(value: Any, name: str, reload: Reload) -> Variables:
    import scipy.sparse

    if scipy.sparse.issparse(value):
        dtype = value.dtype if value.dtype.kind in "bc" else float
        return {name: Variable(value.shape, partial(value.astype, dtype, copy=False))}
    if type(value) is not np.ndarray:  # Objects and function handles are subclasses.
        return {}
    if value.dtype.names:
        return _struct_variables(value, name, reload)
    if value.dtype.kind in "fc":
        return {name: loaded(value)}
    if value.dtype.kind in "biu":
        return {name: Variable(value.shape, reload)}
    if value.dtype.kind == "U":
        return {name: Variable(value.shape, partial(np.char.rstrip, value), numeric=False)}
    return _cell_variables(value, name, reload)


def _struct_variables(value: np.ndarray, name: str, reload: Reload) -> Variables:
    def fields(prefix: str, place: int) -> Variables:
        variables: Variables = {}
        for field in value.dtype.names or ():
            variables |= _inner_variables(value, f"{prefix}.{field}", reload, place, field)
        return variables

    if value.size == 1:
        return fields(name, 0)
    members = {}
    for place in range(value.size):
        key = f"{name}({place + 1})"
        members[key] = fields(key, place)
    return member_variables(name, members)


def _cell_variables(cells: np.ndarray, name: str, reload: Reload) -> Variables:
    if all(map(_is_string, cells.flat)):
        return {name: Variable(cells.shape, lambda: np.concatenate(cells.ravel()).reshape(cells.shape), numeric=False)}
    members = {}
    for place in range(cells.size):
        key = f"{name}{{{place + 1}}}"
        members[key] = _inner_variables(cells, key, reload, place)
    return member_variables(name, members)


def _inner_variables(parent: np.ndarray, name: str, reload: Reload, place: int, field: str | None = None) -> Variables:
    """Those of one cell, or of one field of a struct array's element. `place` counts down the columns."""

    def member_of(array: np.ndarray) -> Any:
        members = array if field is None else array[field]
        return members[np.unravel_index(place, array.shape, order="F")]

    return _variables(member_of(parent), name, lambda: member_of(reload()))


def _is_string(cell: Any) -> bool:
    return isinstance(cell, np.ndarray) and cell.dtype.kind == "U" and cell.size == 1


def _format_7_3_variables(path: Path) -> Variables:
    import h5py

    with h5py.File(path, "r") as file:
        return _group_variables(path, file, "", set())


def _node_variables(path: Path, node: Any, name: str, seen: set[Any]) -> Variables:
    """`seen` holds the containers that were entered, since a damaged file's references may form a ring."""
    kind = np.asarray(node.attrs.get("MATLAB_class", "")).astype(str).item()
    if kind in _CLASSES:
        shape = _node_shape(path, node)
        return {name: Variable(shape, partial(_load_node, path, node.name, shape, _CLASSES[kind]))}
    if kind not in ("struct", "cell") or node.attrs.get("MATLAB_empty") or node.id in seen:
        return {}
    seen.add(node.id)
    if kind == "struct":
        return _group_variables(path, node, name, seen)
    members = {}
    for number, target in enumerate(_targets(path, node), 1):
        key = f"{name}{{{number}}}"
        members[key] = _node_variables(path, target, key, seen)
    return member_variables(name, members)


def _group_variables(path: Path, group: Any, name: str, seen: set[Any]) -> Variables:
    """The file itself is a struct without a name."""
    import h5py

    variables: Variables = {}
    elements: dict[str, Variables] = {}
    for field in group:
        if not isinstance(group.get(field, getlink=True), h5py.HardLink):
            continue
        node = group[field]
        holds_references = isinstance(node, h5py.Dataset) and node.dtype == h5py.ref_dtype
        if name and holds_references and "MATLAB_class" not in node.attrs:
            # A struct array keeps each field as references to its elements' values.
            for number, target in enumerate(_targets(path, node), 1):
                element = f"{name}({number})"
                elements.setdefault(element, {}).update(_node_variables(path, target, f"{element}.{field}", seen))
        else:
            variables |= _node_variables(path, node, f"{name}.{field}".removeprefix("."), seen)
    return variables | member_variables(name, elements)


def _node_shape(path: Path, node: Any) -> Shape:
    if "MATLAB_sparse" in node.attrs:
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    if node.attrs.get("MATLAB_empty"):  # An empty array stores its shape in place of values.
        return tuple(dataset_values(path, node).ravel().tolist())
    return node.shape[::-1]


def _targets(path: Path, references: Any) -> list[Any]:
    return [references.file[reference] for reference in dataset_values(path, references).flat]


def _load_node(path: Path, key: str, shape: Shape, dtype: str) -> Any:
    import h5py

    with h5py.File(path, "r") as file:
        node = file[key]
        if "MATLAB_sparse" in node.attrs:
            return _load_sparse_group(path, node, shape, dtype)
        if not all(shape):
            return np.zeros(shape, dtype)
        return _typed_values(path, node, dtype).T


def _load_sparse_group(path: Path, group: Any, shape: Shape, dtype: str) -> Any:
    import scipy.sparse

    if "data" not in group:  # It is all zero.
        return scipy.sparse.coo_array(shape, dtype=dtype)
    values = _typed_values(path, group["data"], dtype)
    rows = _typed_values(path, group["ir"], "int64")
    column_starts = _typed_values(path, group["jc"], "int64")
    return scipy.sparse.csc_array((values, rows, column_starts), shape=shape)


def _typed_values(path: Path, dataset: Any, dtype: str) -> np.ndarray:
    stored = dataset_values(path, dataset)
    return as_complex(stored) if stored.dtype.names else stored.astype(dtype, copy=False)


def octave_variables(path: Path, request: Request) -> Variables:
    """Matrices under their own names, also those inside structs and cells. A repeated name gets a number."""
    text = "\n".join(read_lines(path, request.options.encoding))
    variables: Variables = {}
    seen: Counter[str] = Counter()
    for block in re.split(r"^# name: ", text, flags=re.M)[1:]:
        variable = _octave_variable(block)
        if variable is None:
            continue
        name = block.partition("\n")[0].strip().replace("<cell-element>", "cell")
        seen[name] += 1
        key = name if seen[name] == 1 else f"{name}{{{seen[name]}}}"
        variables[key] = variable
    return variables


def _octave_variable(block: str) -> Variable | None:
    """From a name, lines of "# key: value", and the numbers. None if it holds something else."""
    keys = dict(re.findall(r"^# (\w+): *(.*?) *$", block, re.M))
    kind = keys.get("type", "")
    if not _OCTAVE_NUMERIC.fullmatch(kind):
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
        return Variable(shape, partial(_load_octave_sparse, lines, "complex" in kind, shape))
    return Variable(shape, partial(_load_octave_dense, lines, "complex" in kind, shape, order))


def _octave_numbers(lines: list[str]) -> np.ndarray:
    """A complex number is written as (real,imaginary), and gives two."""
    text = re.sub(r"[(),]", " ", " ".join(lines))
    return np.array(text.replace("NA", "nan").split(), float)


def _load_octave_dense(lines: list[str], is_complex: bool, shape: Shape, order: Literal["C", "F"]) -> np.ndarray:
    numbers = _octave_numbers(lines)
    values = numbers.view(complex) if is_complex else numbers
    return values.reshape(shape, order=order)


def _load_octave_sparse(lines: list[str], is_complex: bool, shape: Shape) -> Any:
    """Each line has a row and a column, counted from 1, and a value."""
    import scipy.sparse

    entries = _octave_numbers(lines).reshape(-1, 4 if is_complex else 3)
    rows, columns = entries[:, :2].T.astype(int) - 1
    values = entries[:, 2] + 1j * entries[:, 3] if is_complex else entries[:, 2]
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)
