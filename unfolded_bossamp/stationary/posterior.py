"""What the measurements say under one spectrum.

With `C` the covariance of the spectrum, the measurements have the covariance `K = A C A^H + noise`. `a_f` is the
image under `A` of the wave of frequency `f`. The posteriors differ in which matrix they factorize:

    FromRows      K, under any matrix.
    FromSamples   K, under a mask, where it is some rows and columns of a circulant matrix.
    FromGaps      The precision of the samples that a mask lacks. The answer is the same, and cheaper if they are few.
    FromTapered   The same in a frame that a taper has made periodic, so that only its own gaps are unknown.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from ..messages import Prediction
from ..utilities.tensors import abs2, count_or, inner

_LONG_FRAME = 1024


@dataclass(frozen=True)
class Grid:
    """The signal is the first part of a periodic one. The spectrum has a variance for each frequency of that.

    Vectors are flat: N entries for the signal, and L for the period or the spectrum.
    """

    shape: tuple[int, ...]
    period: tuple[int, ...]
    is_complex: bool

    @property
    def size(self) -> int:
        """L."""
        return math.prod(self.period)

    def pad(self, signal: Tensor) -> Tensor:
        """From (..., N) to (..., L), with zeros."""
        margins = []
        for side, length in zip(reversed(self.shape), reversed(self.period), strict=True):
            margins += [0, length - side]
        return functional.pad(signal.unflatten(-1, self.shape), margins).flatten(-len(self.shape))

    def crop(self, periodic: Tensor) -> Tensor:
        """From (..., L) to (..., N)."""
        corner = [slice(side) for side in self.shape]
        return periodic.unflatten(-1, self.period)[(..., *corner)].flatten(-len(self.shape))

    def fft(self, periodic: Tensor) -> Tensor:
        return torch.fft.fftn(periodic.unflatten(-1, self.period), dim=self._axes).flatten(-len(self.shape))

    def ifft(self, transform: Tensor) -> Tensor:
        """Of a spectrum, this is the covariance at each lag. It is real if the signal is."""
        periodic = torch.fft.ifftn(transform.unflatten(-1, self.period), dim=self._axes).flatten(-len(self.shape))
        return periodic if self.is_complex else periodic.real

    def lags(self, rows: Tensor, columns: Tensor) -> Tensor:
        """The lag (..., R, C) from each of the places `columns` to each of `rows`, all as indices into a period."""
        lags = _differences(rows, columns, self.period[-1])
        if len(self.period) == 1:
            return lags
        height, width = self.period
        return lags + width * _differences(rows // width, columns // width, height)

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.shape), 0))


def _differences(rows: Tensor, columns: Tensor, length: int) -> Tensor:
    """Modulo `length`. An integer division for each pair would take as long as the factorization."""
    rows = (rows % length).unsqueeze(-1)
    columns = (columns % length).unsqueeze(-2)
    return torch.add(rows - columns, rows < columns, alpha=length)


class Sites(NamedTuple):
    """Gaussian measurements, each (..., M): the real ones, or those that stand in for a likelihood's."""

    y: Tensor  # Zero where it is not known.
    noise: Tensor  # Each one's own, on top of the white noise that all have.
    is_known: Tensor
    is_exact: Tensor  # Known, and with no noise of its own.


class Posterior:
    """It is made with one factorization, which is all that a candidate spectrum needs for its `deviance`.

    Args:
        layout: What a subclass has worked out from the operator, once for all spectra.
        spectrum: (..., L).
        noise: The variance (..., 1) of the white noise.
    """

    root: Tensor  # The Cholesky factor.
    weights: Tensor  # K^-1 y, (..., M).
    correlations: Tensor  # a_f^H K^-1 y, (..., L).

    def __init__(self, grid: Grid, layout: Any, spectrum: Tensor, noise: Tensor, sites: Sites) -> None:
        self.grid = grid
        self.layout = layout
        self.spectrum = spectrum
        self.noise = noise
        self.sites = sites
        self._inverse: Tensor | None = None
        self._factorize()

    def under(self, spectrum: Tensor, noise: Tensor, sites: Sites) -> Self:
        """Another posterior, for sites that are known and exact where these are."""
        return type(self)(self.grid, self.layout, spectrum, noise, sites)

    def mean(self) -> Tensor:
        """Of each entry of the signal, (..., N)."""
        return self.grid.crop(self.grid.ifft(self.spectrum * self.correlations))

    def variance(self) -> Tensor:
        """Of each entry of the signal, (..., N)."""
        raise NotImplementedError

    def expected_squares(self) -> Tensor:
        """a_f^H K^-1 a_f, (..., L): the mean square of the correlations if the spectrum is right."""
        raise NotImplementedError

    def precisions(self) -> Tensor:
        """The diagonal of K^-1, (..., M). It means nothing where a measurement is not known."""
        raise NotImplementedError

    def deviance(self) -> Tensor:
        """log det K + y^H K^-1 y, (..., 1), up to a term that is the same for all spectra."""
        log_determinant = 2 * _diagonal(self.root).log().sum(-1, keepdim=True)
        return log_determinant + inner(self.sites.y, self.weights).sum(-1, keepdim=True)

    def leave_one_out(self) -> Prediction:
        """What all the other measurements say of each `(A x + w)_m`."""
        return self._predicted(self.precisions())

    def leave_one_inexact_out(self) -> Prediction:
        """The same, but it need only be right for the measurements that have a noise of their own."""
        return self.leave_one_out()

    def inverse(self) -> Tensor:
        """Of the matrix that was factorized."""
        if self._inverse is None:
            if self.root.is_cpu:  # It is twice as quick, but would wait for a device to report its errors.
                self._inverse = torch.cholesky_inverse(self.root)
            else:
                whitening = self._whiten(torch.eye(self.root.shape[-1], dtype=self.root.dtype, device=self.root.device))
                self._inverse = whitening.mH @ whitening
        return self._inverse

    def _factorize(self) -> None:
        """Set `root`, `weights` and `correlations`."""
        raise NotImplementedError

    def _solve(self, vector: Tensor) -> Tensor:
        whitened = self._whiten(vector.unsqueeze(-1))
        return torch.linalg.solve_triangular(self.root.mH, whitened, upper=True).squeeze(-1)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, columns, upper=False)

    def _predicted(self, precisions: Tensor) -> Prediction:
        total = 1 / torch.where(self.sites.is_known, precisions, 1.0)
        least = torch.finfo(total.dtype).eps * total
        return Prediction(self.sites.y - self.weights * total, (total - self.sites.noise).maximum(least))


def _cholesky(matrix: Tensor, diagonal: Tensor) -> Tensor:
    """Of `matrix`, which is changed, with `diagonal` added. A failure gives NaN, and so waits for no device."""
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    root, failure = torch.linalg.cholesky_ex(matrix)
    return torch.where(failure[..., None, None] == 0, root, torch.nan)


def _diagonal(hermitian: Tensor) -> Tensor:
    return hermitian.diagonal(dim1=-2, dim2=-1).real


def under_matrix(grid: Grid, matrix: Tensor, spectrum: Tensor, noise: Tensor, sites: Sites) -> Posterior:
    matrix = matrix * sites.is_known.unsqueeze(-1)
    transforms = grid.fft(grid.pad(matrix.conj()))
    return FromRows(grid, (matrix, transforms), spectrum, noise, sites)


class FromRows(Posterior):
    layout: tuple[Tensor, Tensor]  # The matrix, with zeros for unknown measurements, and its conjugate rows' FFTs.

    def _factorize(self) -> None:
        matrix, transforms = self.layout
        filtered = self.grid.ifft(transforms * self.spectrum.unsqueeze(-2))
        self.cross_covariance = self.grid.crop(filtered).conj().contiguous()  # A C
        noise = torch.where(self.sites.is_known, self.noise + self.sites.noise, 1.0)
        self.root = _cholesky(self.cross_covariance @ matrix.mH, noise)
        self.weights = self._solve(self.sites.y)
        back_projection = self.weights.unsqueeze(-2) @ matrix.conj()
        self.correlations = self.grid.fft(self.grid.pad(back_projection.squeeze(-2)))

    def variance(self) -> Tensor:
        explained = abs2(self._whiten(self.cross_covariance)).sum(-2)
        return self.spectrum.mean(-1, keepdim=True) - explained

    def expected_squares(self) -> Tensor:
        matrix, _ = self.layout
        return abs2(self.grid.fft(self.grid.pad(self._whiten(matrix).conj()))).sum(-2)

    def precisions(self) -> Tensor:
        return _diagonal(self.inverse())


def under_mask(grid: Grid, most_known: int, most_open: int, spectrum: Tensor, noise: Tensor, sites: Sites) -> Posterior:
    """The sites lie on the signal's grid. No vector has more known ones, or more that are not exact, than is said."""
    is_known = grid.pad(sites.is_known)
    is_open = ~grid.pad(sites.is_exact)
    margin = grid.size - sites.y.shape[-1]
    known_count = max(1, count_or(is_known, most_known))
    open_count = max(1, count_or(is_open, most_open + margin))
    if not margin:
        return FromTapered(grid, _Places(grid, is_open, open_count), spectrum, noise, sites)
    if open_count < known_count:
        return FromGaps(grid, _Places(grid, is_open, open_count), spectrum, noise, sites)
    return FromSamples(grid, _Places(grid, is_known, known_count), spectrum, noise, sites)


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
        return self.grid.crop(self.put_periodic(values))

    def put_periodic(self, values: Tensor) -> Tensor:
        zeros = values.new_zeros(*values.shape[:-1], self.grid.size)
        return zeros.scatter(-1, self.index, values * self.is_used)

    def factorize(self, eigenvalues: Tensor, diagonal: Tensor) -> Tensor:
        """The Cholesky factor of these places' part of a circulant matrix, with `diagonal` added."""
        matrix = _at_lags(self.grid.ifft(eigenvalues), self.lags)
        return _cholesky(matrix, torch.where(self.is_used, diagonal, 1.0))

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


class FromSamples(Posterior):
    layout: _Places  # The known ones.

    def _factorize(self) -> None:
        places = self.layout
        self.root = places.factorize(self.spectrum, self.noise + places.take(self.sites.noise))
        self.weights = places.put(self._solve(places.take(self.sites.y)))
        self.correlations = self.grid.fft(self.grid.pad(self.weights))

    def variance(self) -> Tensor:
        explained = abs2(self._whiten(self.layout.against_signal(self.spectrum))).sum(-2)
        return self.spectrum.mean(-1, keepdim=True) - explained

    def expected_squares(self) -> Tensor:
        return self.layout.quadratic_forms(self.inverse())

    def precisions(self) -> Tensor:
        return self.layout.put(_diagonal(self.inverse()))


class FromGaps(Posterior):
    """A whole period of signal and white noise has the circulant precision P, which costs nothing to find.

    The open places are those without an exact measurement, the rest of the period among them. Their posterior
    covariance is Q = (P[open, open] + their sites' precisions)^-1, and then K^-1 = P - P[:, open] Q P[open, :].
    """

    layout: _Places  # The open ones.

    def _factorize(self) -> None:
        grid, places, sites = self.grid, self.layout, self.sites
        self.eigenvalues = 1 / (self.spectrum + self.noise)  # Of P.
        self.is_inexact = sites.is_known & ~sites.is_exact
        self.site_precisions = self.is_inexact / torch.where(self.is_inexact, sites.noise, 1.0)
        self.root = places.factorize(self.eigenvalues, places.take(self.site_precisions))

        exact = grid.fft(grid.pad(sites.y * sites.is_exact))
        from_exact = places.take_periodic(grid.ifft(self.eigenvalues * exact))
        from_sites = places.take(self.site_precisions * sites.y)
        filling = places.put_periodic(self._solve(from_sites - from_exact))
        self.correlations = self.eigenvalues * (exact + grid.fft(filling))
        self.weights = grid.crop(grid.ifft(self.correlations)) * sites.is_known

    def variance(self) -> Tensor:
        gains = self.spectrum * self.eigenvalues
        without_gaps = self.noise * gains.mean(-1, keepdim=True)
        return without_gaps + self._through_gaps(gains)

    def expected_squares(self) -> Tensor:
        lost = self.eigenvalues.square() * self.layout.quadratic_forms(self.inverse())
        return self.grid.size * self.eigenvalues - lost

    def precisions(self) -> Tensor:
        at_exact = self.eigenvalues.mean(-1, keepdim=True) - self._through_gaps(self.eigenvalues)
        return torch.where(self.is_inexact, self._inexact_precisions(), at_exact)

    def deviance(self) -> Tensor:
        return super().deviance() - self.eigenvalues.log().sum(-1, keepdim=True)

    def leave_one_inexact_out(self) -> Prediction:
        return self._predicted(torch.where(self.is_inexact, self._inexact_precisions(), 1.0))

    def _open_variances(self) -> Tensor:
        return self.layout.put(_diagonal(self.inverse()))

    def _inexact_precisions(self) -> Tensor:
        left = 1 - self.site_precisions * self._open_variances()
        return self.site_precisions * left.clamp(min=torch.finfo(left.dtype).eps)

    def _through_gaps(self, eigenvalues: Tensor) -> Tensor:
        """The diagonal (..., N) of H[:, open] Q H[open, :], for the circulant H with these eigenvalues."""
        return abs2(self._whiten(self.layout.against_signal(eigenvalues))).sum(-2)


class FromTapered(FromGaps):
    """Its samples are exact, and too many to work out anything for each of them."""

    def expected_squares(self) -> Tensor:
        """A long frame takes what was filled in for measured. That halves its time, and costs 0.1 dB."""
        if self.grid.size > _LONG_FRAME:
            return self.grid.size * self.eigenvalues
        return super().expected_squares()

    def variance(self) -> Tensor:
        return self._open_variances()

    def precisions(self) -> Tensor:
        """Those of a sample that is far from the gaps."""
        return self.eigenvalues.mean(-1, keepdim=True)
