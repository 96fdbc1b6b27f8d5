"""The posterior under any operator, from the rows of its matrix."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..utilities.tensors import abs2
from .grid import Grid
from .posterior import GaussianPosterior, Sites, cholesky, diagonal_of


class _Rows(NamedTuple):
    grid: Grid
    matrix: Tensor  # (..., M, N), with zeros for the measurements that are not known.
    transforms: Tensor  # (..., M, L): of the conjugate rows.


def under_matrix(grid: Grid, matrix: Tensor, sites: Sites) -> Callable[[Tensor, Tensor, Sites], GaussianPosterior]:
    """What makes the posterior from a spectrum, a white noise and sites that are known where these are."""
    matrix = matrix * sites.is_known.unsqueeze(-1)
    transforms = grid.fft(grid.pad(matrix.conj()))
    return partial(_FromRows, _Rows(grid, matrix, transforms))


class _FromRows(GaussianPosterior):
    def __init__(self, rows: _Rows, spectrum: Tensor, noise: Tensor, sites: Sites) -> None:
        self.grid = rows.grid
        self.matrix = rows.matrix
        self.spectrum = spectrum
        self.sites = sites
        filtered = self.grid.ifft(rows.transforms * spectrum.unsqueeze(-2))
        self.cross_covariance = self.grid.crop(filtered).conj().contiguous()  # A C
        covariance = self.cross_covariance @ self.matrix.mH
        self.root = cholesky(covariance, torch.where(sites.is_known, noise + sites.noise, 1.0))

    @cached_property
    def weights(self) -> Tensor:
        return self._solve(self.sites.y)

    @cached_property
    def precisions(self) -> Tensor:
        return diagonal_of(self.inverse)

    @cached_property
    def correlations(self) -> Tensor:
        back_projection = self.weights.unsqueeze(-2) @ self.matrix.conj()
        return self.grid.fft(self.grid.pad(back_projection.squeeze(-2)))

    @cached_property
    def expected_squares(self) -> Tensor:
        whitened = self._whiten(self.matrix).conj()
        return abs2(self.grid.fft(self.grid.pad(whitened))).sum(-2)

    def variance(self) -> Tensor:
        explained = abs2(self._whiten(self.cross_covariance)).sum(-2)
        return self.spectrum.mean(-1, keepdim=True) - explained
