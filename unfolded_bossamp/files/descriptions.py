"""Models as JSON and tensors, and back. Only the classes named here can be built, so a file can run no code."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import operators, priors, structures
from ..baselines import BlockLISTA
from ..priors.tables import Table
from ..solver import BOSSAMP

Description = dict[str, Any]


class _Kind(NamedTuple):
    """How a class is stored: the constructor's arguments, by where each is kept."""

    cls: type
    plain: tuple[str, ...] = ()  # In JSON.
    tensors: Callable[[Any], dict[str, Tensor | None]] = lambda part: {}
    parts: tuple[str, ...] = ()  # Described in their turn.
    build: Callable[..., Any] | None = None


def _starts(prior: priors.Prior) -> dict[str, Tensor | None]:
    return {name: prior.raw_value(name).start for name in prior.value_names}


def _attributes(*names: str) -> Callable[[Any], dict[str, Tensor | None]]:
    return lambda part: {name: getattr(part, name) for name in names}


def _dense(matrix: Tensor, _learned: bool = False) -> operators.Dense:
    return operators.Dense(nn.Parameter(matrix) if _learned else matrix)


def _sparse(shape: list[int], indices: Tensor, values: Tensor) -> operators.Sparse:
    return operators.Sparse(torch.sparse_coo_tensor(indices, values, shape, check_invariants=True))


def _custom(density: Tensor, scale: Tensor, **table: Tensor) -> priors.SparseCustom:
    return priors.SparseCustom(density, Table(**table), scale)  # type: ignore[arg-type]


def _solver(layers: int, learned: list[str], activation_checkpointing: bool, **arguments: Any) -> BOSSAMP:
    solver = BOSSAMP(**arguments)
    if learned or layers > 1:
        solver = solver.unfold(layers, learned, activation_checkpointing=activation_checkpointing)
        solver.max_iter, solver.tol = arguments["max_iter"], arguments["tol"]
    return solver


def _solver_tensors(solver: BOSSAMP) -> dict[str, Tensor | None]:
    tuning = solver.first_layer.tuning
    return {
        "damping": solver.first_layer.raw_value("damping").start,
        "noise_variance": solver.noise_variance,
        "bands": tuning.bands.labels if tuning and tuning.bands else None,
    }


_SOLVER_SETTINGS = ("max_iter", "tol", "schedule", "linear", "tune", "decorrelate", "check_every")
_KINDS = {
    kind.cls.__name__: kind
    for kind in (
        _Kind(
            BOSSAMP,
            (*_SOLVER_SETTINGS, "layers", "learned", "activation_checkpointing"),
            _solver_tensors,
            ("operator", "basis", "prior", "structure"),
            _solver,
        ),
        _Kind(
            BlockLISTA,
            ("layers",),
            parts=("operator", "groups"),
            build=lambda operator, **rest: BlockLISTA(operator, **rest),
        ),
        _Kind(operators.Dense, ("_learned",), _attributes("matrix"), build=_dense),
        _Kind(operators.Sparse, ("shape",), _attributes("indices", "values"), build=_sparse),
        *(
            _Kind(cls, ("shape",), _attributes("rows"), build=lambda shape, rows, cls=cls: cls(shape[1], rows=rows))
            for cls in (operators.SubsampledDCT, operators.SubsampledFourier)
        ),
        _Kind(operators.DCTBasis, ("grid",), build=lambda grid: operators.DCTBasis(grid)),
        _Kind(
            operators.WaveletBasis,
            ("name", "grid", "levels"),
            build=lambda name, grid, levels: operators.WaveletBasis(name, grid, levels),
        ),
        _Kind(operators.Composed, parts=("operator", "basis")),
        _Kind(priors.SparseBinary, tensors=_starts),
        _Kind(priors.SparseGaussian, tensors=_starts),
        _Kind(priors.SparseMixture, tensors=_starts),
        _Kind(priors.SparseDiscrete, tensors=_starts),
        _Kind(priors.SparseNonnegative, tensors=_starts),
        _Kind(priors.SparseCustom, tensors=lambda p: _starts(p) | _attributes(*Table._fields)(p), build=_custom),
        _Kind(structures.Groups, ("size",), _attributes("labels")),
        _Kind(
            structures.OverlappingGroups,
            tensors=_attributes("entry", "group"),
            build=lambda entry, group: structures.OverlappingGroups(entry.split(group.bincount().tolist())),
        ),
        _Kind(structures.Joint, parts=("groups",)),
        _Kind(structures.Neighborhood, ("shape", "size", "channels")),
        _Kind(structures.base.Unstructured),
    )
}


def describe(part: nn.Module, names: Mapping[int, str]) -> Description:
    """`part` as JSON, in which a tensor stands as its name in the state dict. `names` is keyed by `id`."""
    kind = _KINDS.get(type(part).__name__)
    if kind is None or kind.cls is not type(part):
        raise TypeError(
            f"A {type(part).__name__} is code, and a model file holds none. Save model.state_dict() and build the "
            "model again to load it; if it is the operator, build the solver with operator=None or with its matrix."
        )
    plain = {name: getattr(part, name) for name in kind.plain}
    return {
        "type": kind.cls.__name__,
        "plain": {name: len(value) if isinstance(value, nn.ModuleList) else value for name, value in plain.items()},
        "tensors": {name: names[id(tensor)] for name, tensor in kind.tensors(part).items() if tensor is not None},
        "parts": {name: (inner := getattr(part, name)) and describe(inner, names) for name in kind.parts},
    }


def build(description: Description, tensors: Mapping[str, Tensor]) -> Any:
    """The model that `describe` described, before training."""
    if description["type"] not in _KINDS:
        raise ValueError(f"it holds an unknown part, {description['type']!r}")
    if description["plain"].get("layers", 0) > len(tensors):
        raise ValueError("it claims more layers than it holds")
    kind = _KINDS[description["type"]]
    return (kind.build or kind.cls)(
        **description["plain"],
        **{name: tensors[key] for name, key in description["tensors"].items()},
        **{name: inner and build(inner, tensors) for name, inner in description["parts"].items()},
    )
