"""What the measurements say under one spectrum.

With `C` the covariance of the spectrum, the measurements have the covariance `K = A C A^H + noise`. `a_f` is the
image under `A` of the wave of frequency `f`. Subclasses differ in how they factorize `K`.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..messages import Prediction
from ..utilities.tensors import inner


class Sites(NamedTuple):
    """Gaussian measurements, each (..., M): the real ones, or those that stand in for a likelihood's."""

    y: Tensor  # Zero where it is not known.
    noise: Tensor  # Each one's own, on top of the white noise that all have.
    is_known: Tensor
    is_exact: Tensor  # Known, and with no noise of its own.


class GaussianPosterior:
    """Only the factorization is done at once, which is all that a candidate spectrum needs for its `deviance`."""

    sites: Sites
    root: Tensor  # The Cholesky factor of the one matrix that is inverted.

    @property
    def weights(self) -> Tensor:
        """K^-1 y, (..., M)."""
        raise NotImplementedError

    @property
    def precisions(self) -> Tensor:
        """The diagonal of K^-1, (..., M). It means nothing where a measurement is not known."""
        raise NotImplementedError

    @property
    def correlations(self) -> Tensor:
        """a_f^H K^-1 y, (..., L)."""
        raise NotImplementedError

    @property
    def expected_squares(self) -> Tensor:
        """a_f^H K^-1 a_f, (..., L): the mean square of the correlations if the spectrum is right."""
        raise NotImplementedError

    def variance(self) -> Tensor:
        """Of each entry of the signal, (..., N)."""
        raise NotImplementedError

    def deviance(self) -> Tensor:
        """log det K + y^H K^-1 y, (..., 1), up to a term that is the same for all spectra."""
        log_determinant = 2 * diagonal_of(self.root).log().sum(-1, keepdim=True)
        return log_determinant + inner(self.sites.y, self.weights).sum(-1, keepdim=True)

    def leave_one_out(self) -> Prediction:
        """What all the other measurements say of each `(A x + w)_m`."""
        return self._predicted(self.precisions)

    def leave_one_inexact_out(self) -> Prediction:
        """The same, but it need only be right for the measurements that have a noise of their own."""
        return self.leave_one_out()

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.root)

    def _solve(self, vector: Tensor) -> Tensor:
        whitened = self._whiten(vector.unsqueeze(-1))
        return torch.linalg.solve_triangular(self.root.mH, whitened, upper=True).squeeze(-1)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, columns, upper=False)

    def _predicted(self, precisions: Tensor) -> Prediction:
        total = 1 / torch.where(self.sites.is_known, precisions, 1.0)
        least = torch.finfo(total.dtype).eps * total
        return Prediction(self.sites.y - self.weights * total, (total - self.sites.noise).maximum(least))


def cholesky(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Of `matrix`, which is changed, with `diagonal` added. A failure gives NaN, and so waits for no device."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    root, failure = torch.linalg.cholesky_ex(matrix)
    return torch.where(failure[..., None, None] == 0, root, torch.nan)


def diagonal_of(hermitian: Tensor) -> Tensor:
    return hermitian.diagonal(dim1=-2, dim2=-1).real
