"""deepinv's linear physics as an operator. deepinv itself is not imported."""

import math
from typing import Any

import torch
from torch import Tensor

from .base import Operator
from .functions import dot_test


class FromPhysics(Operator):
    """A deepinv `LinearPhysics` on flattened images. `solver(y, physics)` makes one at each call.

    Make it yourself and pass it instead, and the work on the operator is done only once.

    Args:
        physics: The same for every image of a batch.
        y: A batch of its measurements, which shows their shape.
    """

    def __init__(self, physics: Any, y: Tensor) -> None:
        with torch.no_grad():
            image = physics.A_adjoint(y[:1])
        if len(image) != 1:
            raise ValueError("This physics differs from one image of the batch to the next. Solve them one by one.")
        super().__init__((math.prod(y.shape[1:]), image.numel()), is_complex=y.is_complex() or image.is_complex())
        self.physics, self.image_shape, self.measurement_shape = physics, image.shape[1:], y.shape[1:]
        self.register_buffer("anchor", y.new_empty(0), persistent=False)
        dot_test(self)

    @property
    def dtype(self) -> torch.dtype:
        return self.get_buffer("anchor").dtype

    def forward(self, x: Tensor) -> Tensor:
        # Calling the physics itself would add noise.
        y = self.physics.A(x.reshape(-1, *self.image_shape).to(self.dtype))
        return y.reshape(*x.shape[:-1], self.shape[0]).to(torch.promote_types(x.dtype, y.dtype))

    def adjoint(self, y: Tensor) -> Tensor:
        x = self.physics.A_adjoint(y.reshape(-1, *self.measurement_shape).to(self.dtype))
        return x.reshape(*y.shape[:-1], self.shape[1]).to(torch.promote_types(x.dtype, y.dtype))


def as_physics(operator: Any, y: Any) -> FromPhysics | None:
    if isinstance(operator, FromPhysics):
        return operator
    return FromPhysics(operator, y) if hasattr(operator, "A_adjoint") else None
