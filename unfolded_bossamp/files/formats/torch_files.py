"""Tensors saved by torch.save, alone or in dicts, lists and tuples."""

import pickle
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import Unreadable, require_room
from ..variables import Request, Variable, Variables
from .packed import unpacked_size


def torch_variables(path: Path, request: Request) -> Variables:
    import torch

    require_room(path, (unpacked_size(path),), 1)
    try:
        with warnings.catch_warnings(action="ignore"), torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Unreadable(
            f"{path} is damaged, or holds pickled objects other than tensors, which are never run. "
            "Save a tensor or a dict of tensors."
        ) from None
    return {name: Variable(tuple(tensor.shape), partial(_as_array, path, tensor)) for name, tensor in _tensors(content)}


def _tensors(content: Any, *keys: str) -> Iterator[tuple[str, Any]]:
    """Each tensor, named by the keys and indices that lead to it."""
    import torch

    if isinstance(content, torch.Tensor):
        yield ".".join(keys), content.detach()
    elif isinstance(content, dict | list | tuple):
        items = content.items() if isinstance(content, dict) else enumerate(content)
        for key, value in items:
            yield from _tensors(value, *keys, str(key))


def _as_array(path: Path, tensor: Any) -> Any:
    import scipy.sparse
    import torch

    is_sparse_matrix = tensor.layout != torch.strided and tensor.ndim == 2 and not tensor.dense_dim()
    if is_sparse_matrix:
        entries = tensor.to_sparse_coo().coalesce()
        rows, columns = entries.indices().numpy()
        values = _as_array(path, entries.values())
        return scipy.sparse.coo_array((values, (rows, columns)), shape=tuple(tensor.shape))
    require_room(path, tuple(tensor.shape), tensor.element_size())
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy and SciPy lack most of the short types.
        tensor = tensor.float()
    return tensor.to_dense().numpy(force=True)
