"""Models as JSON and tensors, and back. Only registered classes can be built, so a file can run no code."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .. import likelihoods, operators, priors, stages, structures
from .._values import HasValues
from ..baselines import BlockLISTA
from ..denoisers import Context, Convolutional
from ..denoisers.picture import PictureContext
from ..priors.tables import Table
from ..solver import BOSSAMP

Description = dict[str, Any]
Class = TypeVar("Class", bound=type[nn.Module])


def _attributes(part: Any, *names: str) -> dict[str, Any]:
    """By default, the attributes that are named like the constructor's arguments. A value counts as its start."""
    named = [
        p.name
        for p in inspect.signature(type(part)).parameters.values()
        if p.kind.name.endswith(("OR_KEYWORD", "ONLY"))
    ]
    values = part.value_names if isinstance(part, HasValues) else ()
    return {name: part.stored_value(name).start if name in values else getattr(part, name) for name in names or named}


class _Kind(NamedTuple):
    cls: type
    arguments: Callable[[Any], dict[str, Any]] = _attributes
    build: Callable[..., Any] | None = None


def _of(*names: str) -> Callable[[Any], dict[str, Any]]:
    return lambda part: _attributes(part, *names)


def _solver_arguments(solver: BOSSAMP) -> dict[str, Any]:
    unfolding = _attributes(solver, "learned", "activation_checkpointing")
    return solver.arguments() | unfolding | {"layers": len(solver.layers)}


def _solver(layers: int, learned: list[str], activation_checkpointing: bool, **arguments: Any) -> BOSSAMP:
    solver = BOSSAMP(**arguments)
    if learned or layers > 1:
        solver = solver.unfold(layers, learned, activation_checkpointing=activation_checkpointing)
        solver.max_iter, solver.tol = arguments["max_iter"], arguments["tol"]
    return solver


def _sparse(shape: list[int], indices: Tensor, values: Tensor) -> operators.Sparse:
    return operators.Sparse(torch.sparse_coo_tensor(indices, values, shape, check_invariants=True))


def _custom(density: Tensor, scale: Tensor, **table: Tensor) -> priors.SparseCustom:
    return priors.SparseCustom(density, Table(**table), scale)  # type: ignore[arg-type]


_KINDS = {
    kind.cls.__name__: kind
    for kind in (
        _Kind(BOSSAMP, _solver_arguments, _solver),
        _Kind(
            BlockLISTA,
            lambda net: _attributes(net, "operator", "groups") | {"layers": len(net.layers)},
            lambda operator, **rest: BlockLISTA(operator, **rest),
        ),
        _Kind(
            operators.Dense,
            lambda dense: {"matrix": dense.matrix, "_learned": isinstance(dense.matrix, nn.Parameter)},
            lambda matrix, _learned: operators.Dense(nn.Parameter(matrix) if _learned else matrix),
        ),
        _Kind(operators.Sparse, _of("shape", "indices", "values"), _sparse),
        *(
            _Kind(cls, _of("shape", "rows"), lambda shape, rows, cls=cls: cls(shape[1], rows=rows))
            for cls in (operators.SubsampledDCT, operators.SubsampledFourier)
        ),
        _Kind(operators.DCTBasis, _of("grid"), lambda grid: operators.DCTBasis(grid)),
        _Kind(
            operators.WaveletBasis,
            _of("name", "grid", "levels"),
            lambda name, grid, levels: operators.WaveletBasis(name, grid, levels),
        ),
        _Kind(priors.SparseMixture, lambda prior: _attributes(prior, *prior.value_names)),
        _Kind(priors.SparseCustom, _of("density", "scale", *Table._fields), _custom),
        _Kind(
            structures.OverlappingGroups,
            _of("entry", "group"),
            lambda entry, group: structures.OverlappingGroups(entry.split(group.bincount().tolist())),
        ),
        *map(_Kind, (priors.SparseBinary, priors.SparseGaussian, priors.SparseDiscrete, priors.SparseNonnegative)),
        *map(_Kind, (structures.Groups, structures.Joint, structures.Neighborhood, structures.base.Unstructured)),
        *map(_Kind, (operators.Composed, operators.Mask, operators.MaskedFourier, Context, Convolutional)),
        _Kind(operators.Blocks, lambda blocks: _attributes(blocks, "phi", "block") | {"shape": blocks.grid}),
        _Kind(PictureContext, lambda context: {"shape": context.shape or None}),
        *(_Kind(getattr(likelihoods, name)) for name in ("Clipped", "Missing", "Outliers", "Quantized")),
        *map(_Kind, stages.BY_NAME.values()),
    )
}
_BUILT_IN = frozenset(_KINDS)


def register(cls: Class) -> Class:
    """Let `save` and `load` take a class of your own. Use it as a decorator, also in the program that loads.

    A file holds the class's name and its constructor's arguments, which must be kept as attributes of the same
    names: numbers, strings, lists of them, tensors or registered modules.
    """
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise TypeError(f"register takes a class derived from torch.nn.Module, not {cls!r}.")
    _KINDS[f"own:{cls.__name__}"] = _Kind(cls)
    return cls


def describe(part: nn.Module, store: Callable[[Tensor], str]) -> Description:
    """`part` as JSON, in which a tensor stands as the name that `store` gives it."""
    name = next((name for name, kind in _KINDS.items() if kind.cls is type(part)), None)
    if name is None:
        raise TypeError(
            f"A {type(part).__name__} is code, and a model file holds none. Register your class with ub.register, or "
            "save model.state_dict(); if it is the operator, build the solver with operator=None or with its matrix."
        )
    try:
        arguments = _KINDS[name].arguments(part)
    except AttributeError as error:
        raise TypeError(
            f"To be saved, a {type(part).__name__} must keep each argument as an attribute: {error}"
        ) from None
    return {
        "type": name,
        "plain": {key: value for key, value in arguments.items() if not isinstance(value, Tensor | nn.Module)},
        "tensors": {key: store(value) for key, value in arguments.items() if isinstance(value, Tensor)},
        "parts": {key: describe(value, store) for key, value in arguments.items() if isinstance(value, nn.Module)},
    }


class Unregistered(ValueError):
    """The file is sound, but the program has not registered one of its parts."""


def build(description: Description, tensors: Mapping[str, Tensor]) -> Any:
    """The model that `describe` described, before training."""
    if (name := description["type"]) not in _KINDS:
        if name.startswith("own:"):
            raise Unregistered(f"The model holds a {name[4:]!r}. Define that class and pass it to ub.register first.")
        raise ValueError(f"it holds an unknown part, {name!r}")
    if name in _BUILT_IN and description["plain"].get("layers", 0) > len(tensors):
        raise ValueError("it claims more layers than it holds")
    return (_KINDS[name].build or _KINDS[name].cls)(
        **description["plain"],
        **{key: tensors[stored] for key, stored in description["tensors"].items()},
        **{key: inner and build(inner, tensors) for key, inner in description["parts"].items()},
    )
