"""Models as JSON and tensors, and back. Only registered classes can be built, so a file can run no code."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from .. import likelihoods, operators, priors, stages, structures
from ..baselines import ALISTA, LAMP, LISTA, BlockLISTA
from ..denoisers import Context, Convolutional
from ..denoisers.base import FromModule
from ..denoisers.picture import PictureContext
from ..operators.blur import ReopenedBlur
from ..operators.coils import with_coil_axis
from ..priors.tables import Table
from ..solver import BOSSAMP
from ..stationary import Stationary
from ..utilities.values import HasValues

Description = dict[str, Any]
Arguments = dict[str, Any]
Class = TypeVar("Class", bound=type[nn.Module])

_OWN_PREFIX = "own:"  # Of the name under which a user's class is stored.


def _attributes(part: Any, *names: str) -> Arguments:
    """The named attributes. A value that can be learned counts as its start, and the state dict holds the rest."""
    value_names = part.value_names if isinstance(part, HasValues) else ()
    arguments = {}
    for name in names:
        arguments[name] = part.stored_value(name).start if name in value_names else getattr(part, name)
    return arguments


def _constructor_arguments(part: Any) -> Arguments:
    """The attributes that are named like the constructor's arguments."""
    parameters = inspect.signature(type(part)).parameters.values()
    starred = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return _attributes(part, *(parameter.name for parameter in parameters if parameter.kind not in starred))


def _of(*names: str) -> Callable[[Any], Arguments]:
    return lambda part: _attributes(part, *names)


class _Kind(NamedTuple):
    """How one class is stored: `build(**arguments(part))` makes the part again. By default `build` is the class."""

    cls: type
    arguments: Callable[[Any], Arguments] = _constructor_arguments
    build: Callable[..., Any] | None = None


def _design_of(layer: nn.Module) -> list[tuple[str, type, Any]]:
    """What the layer's state dict does not hold."""
    parts = layer.named_modules(remove_duplicate=False)
    return [(name, type(part), part.size if isinstance(part, structures.Groups) else None) for name, part in parts]


def _solver_arguments(solver: BOSSAMP) -> Arguments:
    first, *others = map(_design_of, solver.layers)
    if any(design != first for design in others):
        raise ValueError(
            "A model file describes one kind of layer, but these layers have parts of different kinds. "
            "Save model.state_dict(), and load it into a network that your program builds the same way."
        )
    unfolding = _attributes(solver, "learned", "activation_checkpointing")
    return solver.arguments() | unfolding | {"layers": len(solver.layers)}


def _solver(layers: int, learned: list[str], activation_checkpointing: bool, **arguments: Any) -> BOSSAMP:
    solver = BOSSAMP(**arguments)
    if learned or layers > 1:
        solver = solver.unfold(layers, learned, activation_checkpointing=activation_checkpointing)
        solver.max_iter = arguments["max_iter"]
        solver.tol = arguments["tol"]
    return solver


def _block_lista_arguments(net: BlockLISTA) -> Arguments:
    return {"operator": net.operator, "groups": net.groups, "layers": len(net.layers)}


def _block_lista(operator: operators.Operator, **arguments: Any) -> BlockLISTA:
    return BlockLISTA(operator, **arguments)


def _entries(tensor: Tensor, learned: bool) -> Tensor:
    return nn.Parameter(tensor) if learned else tensor


def _dense_arguments(dense: operators.Dense) -> Arguments:
    return {"matrix": dense.matrix, "_learned": isinstance(dense.matrix, nn.Parameter)}


def _dense(matrix: Tensor, _learned: bool) -> operators.Dense:
    return operators.Dense(_entries(matrix, _learned))


def _sparse(shape: list[int], indices: Tensor, values: Tensor) -> operators.Sparse:
    return operators.Sparse(torch.sparse_coo_tensor(indices, values, shape, check_invariants=True))


def _subsampled(cls: type, shape: list[int], rows: Tensor) -> operators.Operator:
    return cls(shape[1], rows=rows)


def _blur_arguments(blur: operators.Blur) -> Arguments:
    arguments = _attributes(blur, "kernel", "stride", "axes", "boundary")
    return arguments | {"grid": blur.image_shape, "learned": isinstance(blur.kernel, nn.Parameter)}


def _blur(cls: type[operators.Blur], kernel: Tensor, grid: list[int], learned: bool, **arguments: Any) -> Any:
    return cls(_entries(kernel, learned), grid, **arguments)


def _coil_arguments(coils: operators.MultiCoil) -> Arguments:
    return _attributes(coils, "mask", "maps", "whitening") | {"learned": isinstance(coils.maps, nn.Parameter)}


def _coils(mask: Tensor, maps: Tensor, whitening: Tensor | None, learned: bool) -> operators.MultiCoil:
    coils = operators.MultiCoil(with_coil_axis(mask), _entries(maps, learned))
    coils.whitening = whitening  # The maps are whitened already.
    return coils


def _on_grid(cls: type, grid: list[int], **arguments: Any) -> operators.Operator:
    """An operator whose `grid` is its constructor's `shape`."""
    return cls(shape=grid, **arguments)


def _blocks_arguments(blocks: operators.Blocks) -> Arguments:
    return {"phi": blocks.phi, "block": blocks.block, "shape": blocks.grid}


def _mixture_arguments(prior: priors.SparseMixture) -> Arguments:
    return _attributes(prior, *prior.value_names)


def _custom(density: Tensor, scale: Tensor, **table: Tensor) -> priors.SparseCustom:
    return priors.SparseCustom(density, Table(**table), scale)  # type: ignore[arg-type]


def _overlapping(entry: Tensor, group: Tensor) -> structures.OverlappingGroups:
    sizes = group.bincount().tolist()
    return structures.OverlappingGroups(entry.split(sizes))


def _picture_context_arguments(context: PictureContext) -> Arguments:
    return {"shape": context.shape or None}


# These keep each of their constructor's arguments as an attribute.
_PLAIN_CLASSES = (
    operators.Composed,
    operators.Mask,
    operators.MaskedFourier,
    priors.SparseBinary,
    priors.SparseDiscrete,
    priors.SparseGaussian,
    priors.SparseNonnegative,
    structures.Groups,
    structures.Joint,
    structures.Neighborhood,
    structures.base.Unstructured,
    likelihoods.Clipped,
    likelihoods.Missing,
    likelihoods.Outliers,
    likelihoods.Poisson,
    likelihoods.Quantized,
    Context,
    Convolutional,
    Stationary,
    LISTA,
    ALISTA,
    LAMP,
    FromModule,
    *stages.BY_NAME.values(),
)
_OTHER_KINDS = (
    _Kind(BOSSAMP, _solver_arguments, _solver),
    _Kind(BlockLISTA, _block_lista_arguments, _block_lista),
    _Kind(operators.Dense, _dense_arguments, _dense),
    _Kind(operators.Sparse, _of("shape", "indices", "values"), _sparse),
    _Kind(operators.SubsampledDCT, _of("shape", "rows"), partial(_subsampled, operators.SubsampledDCT)),
    _Kind(operators.SubsampledFourier, _of("shape", "rows"), partial(_subsampled, operators.SubsampledFourier)),
    _Kind(operators.Blocks, _blocks_arguments),
    _Kind(operators.Blur, _blur_arguments, partial(_blur, operators.Blur)),
    _Kind(ReopenedBlur, _blur_arguments, partial(_blur, ReopenedBlur)),
    _Kind(operators.MultiCoil, _coil_arguments, _coils),
    _Kind(operators.Radon, _of("grid", "angles", "circle", "center", "detectors"), partial(_on_grid, operators.Radon)),
    _Kind(operators.DCTBasis, _of("grid"), partial(_on_grid, operators.DCTBasis)),
    _Kind(operators.FourierBasis, _of("grid", "real"), partial(_on_grid, operators.FourierBasis)),
    _Kind(operators.WaveletBasis, _of("name", "grid", "levels"), partial(_on_grid, operators.WaveletBasis)),
    _Kind(priors.SparseMixture, _mixture_arguments),
    _Kind(priors.SparseCustom, _of("density", "scale", *Table._fields), _custom),
    _Kind(structures.OverlappingGroups, _of("entry", "group"), _overlapping),
    _Kind(PictureContext, _picture_context_arguments),
)
_KINDS = {kind.cls.__name__: kind for kind in (*map(_Kind, _PLAIN_CLASSES), *_OTHER_KINDS)}
_BUILT_IN = frozenset(_KINDS)


def register(cls: Class) -> Class:
    """Let `save` and `load` take a class of your own. Use it as a decorator, also in the program that loads.

    A file holds the class's name and its constructor's arguments, which must be kept as attributes of the same
    names: numbers, strings, lists of them, tensors or registered modules.
    """
    if not (isinstance(cls, type) and issubclass(cls, nn.Module)):
        raise TypeError(f"register takes a class derived from torch.nn.Module, not {cls!r}.")
    _KINDS[_OWN_PREFIX + cls.__name__] = _Kind(cls)
    return cls


def describe(part: nn.Module, store: Callable[[Tensor], str]) -> Description:
    """`part` as JSON, in which a tensor stands as the name that `store` gives it."""
    name = _stored_name(type(part))
    try:
        arguments = _KINDS[name].arguments(part)
    except AttributeError as error:
        raise TypeError(
            f"To be saved, a {type(part).__name__} must keep each argument as an attribute: {error}"
        ) from None
    description: Description = {"type": name, "plain": {}, "tensors": {}, "parts": {}}
    for key, value in arguments.items():
        if isinstance(value, Tensor):
            description["tensors"][key] = store(value)
        elif isinstance(value, nn.Module):
            description["parts"][key] = describe(value, store)
        else:
            description["plain"][key] = value
    return description


def _stored_name(cls: type) -> str:
    """Of exactly this class. A subclass has code of its own, which the file would lose."""
    for name, kind in _KINDS.items():
        if kind.cls is cls:
            return name
    raise TypeError(
        f"A {cls.__name__} is code, and a model file holds none. Register your class with ub.register, or "
        "save model.state_dict(); if it is the operator, build the solver with operator=None or with its matrix."
    )


class Unregistered(ValueError):
    """The file is sound, but the program has not registered one of its parts."""


def build(description: Description, tensors: Mapping[str, Tensor]) -> Any:
    """The model that `describe` described, before training."""
    name = description["type"]
    if name not in _KINDS:
        if name.startswith(_OWN_PREFIX):
            own_name = name.removeprefix(_OWN_PREFIX)
            raise Unregistered(f"The model holds a {own_name!r}. Define that class and pass it to ub.register first.")
        raise ValueError(f"it holds an unknown part, {name!r}")
    if name in _BUILT_IN and description["plain"].get("layers", 0) > sum(tensor.numel() for tensor in tensors.values()):
        raise ValueError("it claims more layers than it holds")

    arguments = dict(description["plain"])
    for key, stored in description["tensors"].items():
        arguments[key] = tensors[stored]
    for key, part in description["parts"].items():
        arguments[key] = None if part is None else build(part, tensors)
    kind = _KINDS[name]
    construct = kind.build or kind.cls
    return construct(**arguments)
