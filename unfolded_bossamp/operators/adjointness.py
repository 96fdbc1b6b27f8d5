"""The dot test, which shows whether an adjoint belongs to its map."""

import torch
from torch import Tensor

from ..utilities.checks import seeded
from ..utilities.tensors import inner
from .base import Operator


def random_vectors(length: int, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    """Three Gaussian vectors, the same ones at every call."""
    return torch.randn(3, length, dtype=dtype, generator=seeded(length), device="cpu").to(device)


@torch.no_grad()
def dot_test(operator: Operator, tolerance: float = 1e-4, advice: str = "") -> None:
    """Raise a ValueError, which ends in `advice`, unless <A x, y> = <x, A^H y> for some random x and y."""
    m, n = operator.shape
    dtype = operator._entry_type(None)
    x = operator._for_each_matrix(random_vectors(n, dtype, operator.device))
    y = operator._for_each_matrix(random_vectors(m, dtype, operator.device))
    image = operator.forward(x)
    # Adding A x to y makes the inner product large, so that even a small error of scale stands out.
    y = y + image * (y.norm() / image.norm()).nan_to_num(0.0, 0.0)

    left = _inner_products(image, y, operator.real_domain)
    right = _inner_products(x, operator.adjoint(y), operator.real_domain)
    if not (left - right).norm() <= tolerance * left.norm():
        worst = (left - right).abs().argmax()
        raise ValueError(
            f"The adjoint is wrong: the dot test found <A x, y> = {left[worst].item():.6g} but <x, A^H y> = "
            f"{right[worst].item():.6g}. It must be the conjugate transpose of forward, at the same scale, "
            f"and not its inverse.{advice}"
        )


def _inner_products(left: Tensor, right: Tensor, real_part: bool) -> Tensor:
    if real_part:
        return inner(left, right).sum(-1).flatten()
    return torch.linalg.vecdot(left, right.to(left.dtype)).flatten()
