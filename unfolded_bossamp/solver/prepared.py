"""What a solve needs of an operator, as a value. This is the one place where such values are kept and checked."""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..operators import Blocks, FromFunctions, FromPhysics, Operator
from ..operators.blur import ReopenedBlur
from ..stages.base import columns_of
from ..utilities.tensors import has_hooks, is_built_in, is_plain, real_type, without_autocast
from .frame import Centered, Change, InBasis, InParts, InScene, Measured, Typed, UnitColumns, Whitened

_MOST_KEPT = 4


class Recipe(NamedTuple):
    """All that a prepared value depends on, besides the operator."""

    prepare: Callable[[Operator, Tensor, torch.dtype], Any]  # As a stage's.
    key: Hashable  # The same wherever that gives the same.
    dtype: torch.dtype  # Of the unknowns.
    split: bool  # Whether they are real although the measurements are complex.
    basis: Operator | None = None
    unit_columns: bool = False
    covariance: Tensor | None = None
    intercept: bool = False
    rough_energy: bool = False  # Whether the stage needs the columns' norms only roughly.
    in_parts: bool = False  # Whether the unknowns are the parts of a complex signal.

    def equals(self, other: "Recipe") -> bool:
        """The basis and the covariance must be the very same, since comparing their values would wait for a device."""
        if torch.compiler.is_exporting() and self.prepare == other.prepare:
            # An export puts stand-ins in the place of buffers. The same stage means the same solver's covariance.
            other = other._replace(covariance=self.covariance)
        if self.key != other.key:
            return False
        rest = zip(self, other._replace(prepare=self.prepare, key=self.key), strict=True)
        return all(own is theirs for own, theirs in rest)


def no_work(operator: Operator, energy: Tensor, dtype: torch.dtype) -> None:
    """The `prepare` of a method that needs none."""


class Prepared:
    """An operator with a solver's work on it done, such as VAMP's factorization. `solver.prepare` makes it.

    Pass it with a call in place of the operator. If the operator has changed since, or the call needs another type
    or a gradient, the work is done again.
    """

    is_sealed = False

    def __init__(
        self, source: Operator, recipe: Recipe, fingerprint: Sequence[Tensor] = (), energy: Tensor | None = None
    ) -> None:
        """`energy` is that of the source's columns, if it is known."""
        self.source = source
        self.recipe = recipe
        self.fingerprint = fingerprint
        self.writes: tuple[Any, ...] | None = None
        self.changes: list[Change] = []
        if recipe.basis is not None:
            self.changes.append(InBasis(source, recipe.basis))
        elif isinstance(source, ReopenedBlur):
            self.changes.append(InScene(source.of_scene()))
        if recipe.covariance is not None:
            self.changes.append(Whitened(self.operator, recipe.covariance, recipe.dtype))
        if recipe.intercept:
            offset = Measured(torch.ones(source.shape[0], dtype=real_type(recipe.dtype), device=source.device), None)
            for change in self.changes:
                offset = change.enter(offset)
            self.changes.append(Centered(self.operator, offset.y))
        if recipe.in_parts:
            self.changes.append(InParts(self.operator, recipe.dtype))
        self.changes.append(Typed(self.operator, recipe.dtype, recipe.split))
        if energy is None or self.operator is not source:
            energy_of = self.operator.rough_column_energy if recipe.rough_energy else self.operator.column_energy
            energy = energy_of(recipe.dtype)
        self.energy = _one_if_equal(energy)
        keeps_its_columns = self.operator.orthonormal_rows or isinstance(self.operator, Blocks)
        if recipe.unit_columns and not (keeps_its_columns or _is_one(self.energy)):
            self.changes.append(UnitColumns(self.operator, energy))
            self.energy = _one_if_equal((energy > 0).to(energy.dtype))
        self.step, self.blind = columns_of(self.energy)
        self.value = recipe.prepare(self.operator, self.energy, recipe.dtype)

    @property
    def operator(self) -> Operator:
        """The operator that the layers see."""
        return self.changes[-1].operator if self.changes else self.source

    def following(self, source: Operator) -> "Prepared":
        """The same value, for a caller to hold. One that is kept has a twin of the operator as its source."""
        value = copy.copy(self)
        value.source = source
        return value

    def __repr__(self) -> str:
        return f"Prepared({self.source.extra_repr()}, {self.recipe.dtype})"


def sealed(operator: Operator, recipe: Recipe, energy: Tensor) -> Prepared:
    """For a caller that has checked the operator's entries, and drops the value before they can change.

    Solvers take it at its word. Their checks would be two more passes over the matrix in each call.
    """
    value = Prepared(operator, recipe, energy=energy)
    value.is_sealed = True
    return value


def prepared(operator: Operator, recipe: Recipe, offered: Prepared | None = None) -> Prepared:
    """The `offered` value or one that the operator has kept, if it still holds, and else a new one."""
    if offered is not None and offered.is_sealed and offered.recipe.equals(recipe):
        return offered
    kept: list[Prepared] = operator.remembered(("prepared", has_hooks(operator)), list)
    candidates = kept if offered is None else [*kept, offered]
    fitting = [value for value in candidates if value.recipe.equals(recipe)]
    with without_autocast(operator.device):
        if torch.compiler.is_compiling():
            return _in_a_trace(operator, recipe, fitting)
        fingerprint = _fingerprint(operator, recipe)
        if any(image.requires_grad or not is_plain(image) for image in fingerprint):
            return Prepared(operator, recipe)

        # Comparing waits for the device. So there, plain buffers are left to the count of writes that clears `kept`.
        writes = None
        if not fingerprint[0].is_cpu and all(map(_holds_only_buffers, _operators(operator, recipe))):
            writes = _writes(recipe)
        for value in fitting:
            is_unwritten = writes is not None and value in kept and value.writes == writes
            if is_unwritten or _has_fingerprint(value, fingerprint):
                value.writes = writes
                return value
        with torch.inference_mode(False), torch.no_grad():
            new = Prepared(_twin(operator), recipe, fingerprint)
    new.writes = writes
    others = [value for value in kept if value not in fitting]
    kept[:] = [new, *others][:_MOST_KEPT]
    return new


def _operators(operator: Operator, recipe: Recipe) -> list[Operator]:
    return [operator] if recipe.basis is None else [operator, recipe.basis]


def _in_a_trace(operator: Operator, recipe: Recipe, fitting: list[Prepared]) -> Prepared:
    """A trace cannot look at values. An export is a snapshot, but compiled code must follow a parameter."""
    has_parameters = any(list(part.parameters()) for part in _operators(operator, recipe))
    if fitting and (torch.compiler.is_exporting() or not has_parameters):
        return fitting[0]
    return Prepared(operator, recipe)


def _fingerprint(operator: Operator, recipe: Recipe) -> list[Tensor]:
    images = [part(_probe(part, recipe.dtype)) for part in _operators(operator, recipe)]
    if recipe.covariance is not None:
        images.append(recipe.covariance.detach().clone())
    return images


def _twin(operator: Operator) -> Operator:
    """Another module with the same tensors and parts, for a value that the operator is to keep.

    A value that pointed back would make a cycle, and each call's matrix would then stay in memory until Python next
    collected those. A user's operator may have a state of its own, and a hook is to see the operator itself.
    """
    return copy.copy(operator) if is_built_in(operator) and not has_hooks(operator) else operator


def _writes(recipe: Recipe) -> tuple[Any, ...] | None:
    """It changes with each write to the basis or the covariance. None if those are not counted."""
    basis, covariance = recipe.basis, recipe.covariance
    if covariance is not None and covariance.is_inference():
        return None
    basis_token = None if basis is None else basis.remembered("unwritten", object)
    covariance_version = None if covariance is None else covariance._version
    return basis_token, covariance_version


def _probe(operator: Operator, dtype: torch.dtype) -> Tensor:
    """A vector without a pattern. Its image shows a change however it was made, which a count of writes does not."""
    dtype = real_type(operator.dtype or dtype)
    n, device = operator.shape[1], operator.device
    if device is None or device.type == "cpu":
        return torch.tensor(_signs(n), dtype=dtype, device=device)
    return operator.remembered(("probe", dtype), lambda: torch.tensor(_signs(n), dtype=dtype, device=device))


@lru_cache(maxsize=_MOST_KEPT)
def _signs(count: int) -> np.ndarray:
    return 1 - 2 * np.random.default_rng(0).integers(2, size=count, dtype=np.int8)


def _holds_only_buffers(operator: Operator) -> bool:
    parts = list(operator.modules())
    if list(operator.parameters()) or any(isinstance(part, FromFunctions | FromPhysics) for part in parts):
        return False
    return all(map(is_built_in, parts))


def _has_fingerprint(value: Prepared, fingerprint: list[Tensor]) -> bool:
    return bool(value.fingerprint) and all(map(_same, value.fingerprint, fingerprint))


def _same(old: Tensor, new: Tensor) -> bool:
    if (old.shape, old.dtype, old.device) != (new.shape, new.dtype, new.device):
        return False
    if torch.equal(old, new):
        return True
    before = old.numpy(force=True)
    now = new.numpy(force=True)
    return bool(np.abs(before - now).max() <= 4 * np.finfo(now.dtype).eps * np.abs(now).max())


def _one_if_equal(energy: Tensor) -> Tensor:
    """Equal columns give each vector one effective noise, which spares the denoiser half of its work on a CPU."""
    if not _can_look_at(energy):
        return energy
    values = energy.numpy()
    mean = values.mean(-1, keepdims=True)
    return torch.from_numpy(mean) if _agree(values, mean) else energy


def _is_one(energy: Tensor) -> bool:
    return _can_look_at(energy) and _agree(energy.numpy(), 1)


def _can_look_at(energy: Tensor) -> bool:
    return energy.is_cpu and not energy.requires_grad and is_plain(energy)


def _agree(values: np.ndarray, common: Any) -> bool:
    """Up to the rounding of a sum of squares."""
    return bool((abs(values - common) <= 16 * np.finfo(values.dtype).eps * common).all())
