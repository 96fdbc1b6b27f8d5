"""Tensors saved by torch.save, alone or in dicts, lists and tuples."""

import pickle
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..variables import Request, Unreadable, Variable, Variables, require_room
from .packed import unpacked_size


def torch_variables(path: Path, request: Request) -> Variables:
    require_room(path, (unpacked_size(path),), 1)
    try:
        with warnings.catch_warnings(action="ignore"), torch.sparse.check_sparse_tensor_invariants():
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise Unreadable(
            f"{path} is damaged, or holds pickled objects other than tensors, which are never run. "
            "Save a tensor or a dict of tensors."
        ) from None
    return {name: Variable(tuple(t.shape), partial(_as_array, path, t)) for name, t in _tensors(content)}


def _tensors(content: Any, *keys: str) -> Iterator[tuple[str, torch.Tensor]]:
    if isinstance(content, torch.Tensor):
        yield ".".join(keys), content.detach()
    elif isinstance(content, dict | list | tuple):
        for key, value in content.items() if isinstance(content, dict) else enumerate(content):
            yield from _tensors(value, *keys, str(key))


def _as_array(path: Path, tensor: torch.Tensor) -> Any:
    if tensor.layout != torch.strided and tensor.ndim == 2 and not tensor.dense_dim():
        import scipy.sparse

        entries = tensor.to_sparse_coo().coalesce()
        rows, columns = entries.indices().numpy()
        return scipy.sparse.coo_array((_as_array(path, entries.values()), (rows, columns)), shape=tuple(tensor.shape))
    require_room(path, tuple(tensor.shape), tensor.element_size())
    if tensor.is_floating_point() and tensor.element_size() < 4:  # NumPy and SciPy lack most of the short types.
        tensor = tensor.float()
    return tensor.to_dense().numpy(force=True)
