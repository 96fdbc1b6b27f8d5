"""The posterior under a mask, where every matrix is some rows and columns of a circulant one.

The measurements lie on the signal's grid here, so M is N. Either the covariance of the known samples is factorized,
or the precision of all others. The two give the same answer, and the smaller one is taken.
"""

from collections.abc import Callable
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.nn import functional

from ..messages import Prediction
from ..utilities.tensors import abs2, count_or
from .grid import Grid
from .posterior import GaussianPosterior, Sites, cholesky, diagonal_of


def under_mask(grid: Grid, most_known: int, sites: Sites) -> Callable[[Tensor, Tensor, Sites], GaussianPosterior]:
    """What makes the posterior from a spectrum, a white noise and sites that are known and exact where these are."""
    is_known = grid.pad(sites.is_known)
    is_open = ~grid.pad(sites.is_exact)
    known_count = count_or(is_known, most_known)
    open_count = count_or(is_open, grid.size)
    if open_count < known_count:
        return partial(_FromGaps, _Places(grid, is_open, open_count))
    return partial(_FromSamples, _Places(grid, is_known, max(1, known_count)))


class _Places:
    """The flagged places of a period, in `count` slots. A vector with fewer leaves some slots unused."""

    def __init__(self, grid: Grid, flags: Tensor, count: int) -> None:
        self.grid = grid
        self.index = flags.to(torch.uint8).argsort(dim=-1, descending=True, stable=True)[..., :count]
        self.is_used = flags.gather(-1, self.index)
        are_both_used = self.is_used.unsqueeze(-1) & self.is_used.unsqueeze(-2)
        # An unused slot gets the lag L, at which `_at_lags` has a zero.
        self.lags = torch.where(are_both_used, grid.lags(self.index, self.index), grid.size)

    def take(self, signal: Tensor) -> Tensor:
        return self.take_periodic(self.grid.pad(signal))

    def take_periodic(self, periodic: Tensor) -> Tensor:
        return periodic.gather(-1, self.index) * self.is_used

    def put(self, values: Tensor) -> Tensor:
        """Into a period of zeros."""
        zeros = values.new_zeros(*values.shape[:-1], self.grid.size)
        return zeros.scatter(-1, self.index, values * self.is_used)

    def factorize(self, eigenvalues: Tensor, diagonal: Tensor) -> Tensor:
        """The Cholesky factor of these places' part of a circulant matrix, with `diagonal` added."""
        matrix = _at_lags(self.grid.ifft(eigenvalues), self.lags)
        return cholesky(matrix, torch.where(self.is_used, diagonal, 1.0))

    def against_signal(self, eigenvalues: Tensor) -> Tensor:
        """Of a circulant matrix, the rows at these places and the columns at the signal's, (..., count, N)."""
        signal = self.grid.crop(torch.arange(self.grid.size, device=self.index.device))
        lags = torch.where(self.is_used.unsqueeze(-1), self.grid.lags(self.index, signal), self.grid.size)
        return _at_lags(self.grid.ifft(eigenvalues), lags)

    def quadratic_forms(self, hermitian: Tensor) -> Tensor:
        """a_f^H hermitian a_f for each frequency, which is the FFT of the sums over equal lags."""
        zeros = hermitian.new_zeros(*hermitian.shape[:-2], self.grid.size + 1)
        transposed = hermitian.mT.flatten(-2)  # LAPACK stores by columns, so this needs no copy.
        sums = zeros.scatter_add(-1, self.lags.flatten(-2), transposed)
        return self.grid.fft(sums[..., :-1].conj()).real


def _at_lags(kernel: Tensor, lags: Tensor) -> Tensor:
    entries = functional.pad(kernel, (0, 1)).gather(-1, lags.flatten(-2))
    return entries.view(lags.shape)


class _FromSamples(GaussianPosterior):
    """K itself is factorized."""

    def __init__(self, places: _Places, spectrum: Tensor, noise: Tensor, sites: Sites) -> None:
        self.places = places
        self.grid = places.grid
        self.spectrum = spectrum
        self.sites = sites
        self.root = places.factorize(spectrum, noise + places.take(sites.noise))

    @cached_property
    def weights(self) -> Tensor:
        weights = self._solve(self.places.take(self.sites.y))
        return self.grid.crop(self.places.put(weights))

    @cached_property
    def precisions(self) -> Tensor:
        return self.grid.crop(self.places.put(diagonal_of(self.inverse)))

    @cached_property
    def correlations(self) -> Tensor:
        return self.grid.fft(self.grid.pad(self.weights))

    @cached_property
    def expected_squares(self) -> Tensor:
        return self.places.quadratic_forms(self.inverse)

    def variance(self) -> Tensor:
        explained = abs2(self._whiten(self.places.against_signal(self.spectrum))).sum(-2)
        return self.spectrum.mean(-1, keepdim=True) - explained


class _FromGaps(GaussianPosterior):
    """A whole period of signal and white noise has the circulant precision P, which costs nothing to find.

    The open places are those without an exact measurement, the rest of the period among them. Their posterior
    covariance is Q = (P[open, open] + their sites' precisions)^-1, and then K^-1 = P - P[:, open] Q P[open, :].
    """

    def __init__(self, places: _Places, spectrum: Tensor, noise: Tensor, sites: Sites) -> None:
        self.places = places
        self.grid = places.grid
        self.spectrum = spectrum
        self.noise = noise
        self.sites = sites
        self.eigenvalues = 1 / (spectrum + noise)  # Of P.
        self.is_inexact = sites.is_known & ~sites.is_exact
        self.site_precisions = self.is_inexact / torch.where(self.is_inexact, sites.noise, 1.0)
        self.root = places.factorize(self.eigenvalues, places.take(self.site_precisions))

    @cached_property
    def correlations(self) -> Tensor:
        exact = self.grid.fft(self.grid.pad(self.sites.y * self.sites.is_exact))
        from_exact = self.places.take_periodic(self.grid.ifft(self.eigenvalues * exact))
        from_sites = self.places.take(self.site_precisions * self.sites.y)
        filling = self.places.put(self._solve(from_sites - from_exact))
        return self.eigenvalues * (exact + self.grid.fft(filling))

    @cached_property
    def weights(self) -> Tensor:
        return self.grid.crop(self.grid.ifft(self.correlations)) * self.sites.is_known

    @cached_property
    def precisions(self) -> Tensor:
        at_exact = self.eigenvalues.mean(-1, keepdim=True) - self._through_gaps(self.eigenvalues)
        return torch.where(self.is_inexact, self._inexact_precisions(), at_exact)

    @cached_property
    def expected_squares(self) -> Tensor:
        lost = self.eigenvalues.square() * self.places.quadratic_forms(self.inverse)
        return self.grid.size * self.eigenvalues - lost

    def variance(self) -> Tensor:
        gains = self.spectrum * self.eigenvalues
        without_gaps = self.noise * gains.mean(-1, keepdim=True)
        return without_gaps + self._through_gaps(gains)

    def deviance(self) -> Tensor:
        return super().deviance() - self.eigenvalues.log().sum(-1, keepdim=True)

    def leave_one_inexact_out(self) -> Prediction:
        return self._predicted(torch.where(self.is_inexact, self._inexact_precisions(), 1.0))

    def _inexact_precisions(self) -> Tensor:
        variances = self.grid.crop(self.places.put(diagonal_of(self.inverse)))
        left = (1 - self.site_precisions * variances).clamp(min=torch.finfo(variances.dtype).eps)
        return self.site_precisions * left

    def _through_gaps(self, eigenvalues: Tensor) -> Tensor:
        """The diagonal (..., N) of H[:, open] Q H[open, :], for the circulant H with these eigenvalues."""
        return abs2(self._whiten(self.places.against_signal(eigenvalues))).sum(-2)
