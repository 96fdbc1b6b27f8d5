"""deepinv's linear physics as an operator. deepinv itself is not imported."""

import math
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..utilities.tensors import by_parts, complex_type, real_type
from .base import Operator
from .conventions import dot_test

_APPROXIMATE = 0.1  # By how much an approximate adjoint may miss the dot test.


class _Layout(NamedTuple):
    """The shapes and types of a physics."""

    batch: tuple[int, ...]
    image: tuple[int, ...]
    parts: tuple[tuple[int, ...], ...]
    container: type | None  # What holds the parts of a stacked physics.
    dtype: torch.dtype
    real_domain: bool
    device: torch.device


class FromPhysics(Operator):
    """A deepinv `LinearPhysics` on flattened images. `solver(y, physics)` makes one, and keeps it for the next call.

    A physics that differs from image to image, as by its masks, has a `batch_shape`, and takes (..., batch, N).

    Args:
        physics: It may be stacked.
        y: A batch of its measurements, which shows their shape.
        approximate_adjoint: Accept an `A_adjoint` that misses the dot test by up to a tenth.
    """

    _calls_the_user = True

    def __init__(self, physics: Any, y: Any, *, approximate_adjoint: bool = False) -> None:
        layout = _layout_of(physics, y)
        rows = sum(map(math.prod, layout.parts))
        super().__init__((rows, math.prod(layout.image)), is_complex=layout.dtype.is_complex)
        self._layout = layout
        self.image_shape = layout.image
        self.grid = layout.image
        self.real_domain = layout.real_domain
        self.measurement_shape = list(layout.parts) if layout.container else layout.parts[0]
        self._keep_physics(physics)
        with torch.inference_mode(False):
            self.register_buffer("anchor", torch.empty(0, dtype=layout.dtype, device=layout.device), persistent=False)
        if approximate_adjoint:
            dot_test(self, _APPROXIMATE, " Even an approximate adjoint must be within a tenth.")
        else:
            dot_test(
                self, advice=" If it is approximate by design, use FromPhysics(physics, y, approximate_adjoint=True)."
            )

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return self._layout.batch

    @property
    def dtype(self) -> torch.dtype:
        return self.get_buffer("anchor").dtype

    def forward(self, x: Tensor) -> Tensor:
        x = self._vector(x, self.shape[1])
        return self._product(self._measure, x.real if self.real_domain else x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(self._project_back, self._vector(y, self.shape[0]))

    def flatten(self, y: Any) -> Tensor:
        """deepinv's measurements as (batch, M). Those of a stacked physics follow each other."""
        parts = _parts_of(y)
        if tuple(part.shape[1:] for part in parts) != self._layout.parts:
            if isinstance(y, Tensor) and y.shape[-1] == self.shape[0]:
                return y
            raise ValueError(
                f"This physics gives measurements of shape {self.measurement_shape} after the batch axis, "
                f"but y has shape {', '.join(str(tuple(part.shape)) for part in parts)}."
            )
        return torch.cat([part.reshape(len(part), math.prod(part.shape[1:])) for part in parts], -1)

    def _keep_physics(self, physics: Any) -> None:
        self.physics = physics

    def _measure(self, rows: Tensor) -> Tensor:
        dtype = real_type(self.dtype) if self.real_domain else self.dtype
        images = rows.reshape(-1, *self.image_shape).to(dtype)
        return self.flatten(self.physics.A(images))  # Calling the physics itself would add noise.

    def _project_back(self, rows: Tensor) -> Tensor:
        shapes = self._layout.parts
        pieces = rows.to(self.dtype).split([math.prod(shape) for shape in shapes], -1)
        parts = [piece.reshape(len(rows), *shape) for piece, shape in zip(pieces, shapes, strict=True)]
        images = self.physics.A_adjoint(_joined(parts, self._layout.container))
        return images.reshape(len(rows), -1)

    def _product(self, apply: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        if vectors.is_complex() and not self.is_complex:
            return by_parts(lambda part: self._product(apply, part), vectors)
        if self.batch_shape:
            result = self._batch_by_batch(apply, vectors)
        else:
            result = apply(vectors.reshape(-1, vectors.shape[-1]))
            result = result.reshape(*vectors.shape[:-1], result.shape[-1])
        return result.to(torch.promote_types(vectors.real.dtype, result.dtype))

    def _batch_by_batch(self, apply: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        """A physics that differs from image to image takes exactly its own batch at each call."""
        (images,) = self.batch_shape
        if vectors.shape[-2:-1] not in ((), (1,), (images,)):
            raise ValueError(
                f"This physics differs between its {images} images, so it takes shape (..., {images}, "
                f"{vectors.shape[-1]}), not {tuple(vectors.shape)}."
            )
        vectors = vectors.expand(*vectors.shape[:-2], images, -1)
        result = torch.stack([apply(rows) for rows in vectors.reshape(-1, *vectors.shape[-2:])])
        return result.reshape(*vectors.shape[:-1], result.shape[-1])

    def _outside_tensors(self) -> list[Tensor]:
        # A stacked physics keeps its parts in a plain list.
        tensors: list[Tensor] = []
        for part in (self.physics, *getattr(self.physics, "physics_list", ())):
            if isinstance(part, nn.Module):
                tensors += [*part.parameters(), *part.buffers()]
        return tensors


def _joined(parts: list[Tensor], container: type | None) -> Any:
    """The inverse of `_parts_of`."""
    return parts[0] if container is None else container(parts)


def _parts_of(y: Any) -> list[Tensor]:
    """The measurements of each physics in a stack. One that is not stacked has one part."""
    is_stacked = hasattr(y, "__getitem__") and not isinstance(y, Tensor)
    parts = list(y) if is_stacked else [y]
    if not parts or not all(isinstance(part, Tensor) and part.ndim for part in parts):
        raise TypeError("With a physics, y is a tensor with a batch axis, or a list of them if it is stacked.")
    return parts


@torch.no_grad()
def _layout_of(physics: Any, y: Any) -> _Layout:
    parts = _parts_of(y)
    container = None if isinstance(y, Tensor) else type(y)
    image = None
    batch: tuple[int, ...] = ()
    with suppress(Exception):  # A physics that is made for a whole batch may refuse one image in any way.
        image = physics.A_adjoint(_joined([part[:1] for part in parts], container))
    if image is None or len(image) != 1:
        image = physics.A_adjoint(y)
        if len(image) != len(parts[0]):
            raise ValueError(f"This physics is made for a batch of {len(image)} images, but y holds {len(parts[0])}.")
        batch = (len(image),)
    is_complex = any(part.is_complex() for part in (*parts, image))
    dtype = complex_type(parts[0].dtype) if is_complex else parts[0].dtype
    real_domain = is_complex and not image.is_complex()
    return _Layout(
        batch=batch,
        image=tuple(image.shape[1:]),
        parts=tuple(tuple(part.shape[1:]) for part in parts),
        container=container,
        dtype=dtype,
        real_domain=real_domain,
        device=parts[0].device,
    )


class _Borrowed(FromPhysics):
    """It does not keep its physics alive, so it can be kept for as long as the physics lives."""

    def _keep_physics(self, physics: Any) -> None:
        self._reference = weakref.ref(physics)

    @property
    def physics(self) -> Any:
        physics = self._reference()
        if physics is None:
            raise ReferenceError("The physics of this operator is gone. FromPhysics(physics, y) keeps it alive.")
        return physics

    def _product(self, apply: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
        result = super()._product(apply, vectors)
        if result.grad_fn is not None:  # A checkpointed backward pass runs the products again.
            result.grad_fn.metadata["physics"] = self.physics  # type: ignore[index]
        return result


_KEPT: weakref.WeakKeyDictionary[Any, dict[_Layout, FromPhysics]] = weakref.WeakKeyDictionary()


def as_physics(operator: Any, y: Any) -> FromPhysics | None:
    """The operator of a physics: the same object while the physics lives and keeps its shapes. Otherwise None."""
    if isinstance(operator, FromPhysics):
        return operator
    if not hasattr(operator, "A_adjoint"):
        return None
    if torch.compiler.is_compiling():
        return FromPhysics(operator, y)
    try:
        kept = _KEPT.setdefault(operator, {})
    except TypeError:  # It has no hash, or takes no weak reference.
        return FromPhysics(operator, y)
    layout = _layout_of(operator, y)
    if layout not in kept:
        kept[layout] = _Borrowed(operator, y)
    return kept[layout]
