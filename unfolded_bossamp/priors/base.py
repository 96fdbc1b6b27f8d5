"""The prior's interface, and the mixing with zero that all priors share."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh

from ..utilities.checks import broadcasts_to
from ..utilities.tensors import abs2, as_tensor, complex_type, real_type, uniform_like
from ..utilities.values import HasValues, Learned
from .tally import Tally

# To find a slab's own moments, it is observed so many times through noise that is so much wider than it seems to be.
_MOMENT_ROUNDS = 4
_MOMENT_WIDENING = 100


class Slab(NamedTuple):
    """What `u = x + N(0, noise)` says about `x` if it is nonzero. Each tensor broadcasts against `u`."""

    evidence: Tensor  # log p(u | zero) - log p(u | nonzero)
    mean: Tensor
    variance: Tensor
    components: tuple[Tensor, ...] = ()  # A mixture's responsibilities, means and variances, components first.


class Posterior(NamedTuple):
    """What `u` says about `x`. The mean and the variance are the paper's F and G."""

    mean: Tensor
    variance: Tensor
    support_probability: Tensor
    evidence: Tensor


def mix_with_zero(slab: Slab, prior_l_value: Tensor) -> Posterior:
    """The posterior of an entry whose prior has log P(zero) / P(nonzero) = `prior_l_value`."""
    l_value = prior_l_value + slab.evidence
    zero = l_value.sigmoid()
    nonzero = l_value.neg().sigmoid_()  # 1 - zero would cancel.
    mean = nonzero * slab.mean
    variance = nonzero * (slab.variance + zero * abs2(slab.mean))
    return Posterior(mean, variance, nonzero, slab.evidence)


def l_value_of(density: Tensor) -> Tensor:
    """log P(zero) / P(nonzero). At a density of 1 it outweighs any evidence, yet sums and gradients stay finite."""
    inside = hardtanh(density, 0.0, 1.0)  # Unlike a clamp, it passes no gradient at its ends.
    largest = torch.finfo(density.dtype).max ** 0.75
    return hardtanh(inside.logit().neg_(), -largest, math.inf)


class Prior(HasValues):
    """An entry is nonzero with probability `density`, and then drawn from a distribution: the slab.

    A subclass declares the slab's parameters with `add_parameter`, and defines `slab` and `sample_slab`,
    which receive them by name. Each reads back as a tensor: `prior.density`.
    """

    #: "real" and "complex" fix the type of the signal; with "either" it follows the operator and `y`.
    field = "real"

    # About how many numbers `slab` holds for each entry, which sizes the chunks of a large batch.
    numbers_per_entry = 1

    def __init__(self, density: Any) -> None:
        super().__init__()
        self.add_value("density", density, "density")

    def add_parameter(self, name: str, value: Any, domain: str) -> None:
        """Declare a parameter, a number or a tensor that broadcasts against `x`. `unfold` can learn it.

        Its `domain` is "location" (any number, in the signal's unit), "scale" or "variance" (positive, in that
        unit or its square), "positive" or "probability" (without a unit).
        """
        self.add_value(name, value, domain)

    def slab(self, u: Tensor, noise: Tensor, *args: Any, **parameters: Any) -> Slab:
        """The evidence, mean and variance of a nonzero `x`, given `u = x + N(0, noise)`."""
        raise NotImplementedError(f"{type(self).__name__} must define slab(u, noise, ...).")

    def sample_slab(self, like: Tensor, generator: torch.Generator | None, *args: Any, **parameters: Any) -> Tensor:
        """Nonzero values with the shape, type and device of `like`."""
        raise NotImplementedError(f"{type(self).__name__} must define sample_slab(like, generator, ...).")

    def denoise(self, u: Any, noise: Any, extrinsic: Any = 0.0) -> Posterior:
        """The posterior of `x` given `u = x + N(0, noise)`, with `extrinsic` added to the prior's L-value."""
        u = as_tensor(u, "u", device=self.density.device)
        if u.is_complex() and self.field == "real":
            raise TypeError(f"{type(self).__name__} is real, so u must be: pass u.real and half the noise.")
        u = u.to(self._signal_type(u.dtype))
        noise = as_tensor(noise, "noise").to(u.device, real_type(u.dtype))
        density, parameters = self.parameters_at(u.dtype)
        return mix_with_zero(self.slab(u, noise, **parameters), l_value_of(density) + extrinsic)

    @torch.no_grad()
    def sample(
        self,
        shape: int | Sequence[int],
        *,
        support: Any = None,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Signals of this shape. Their nonzeros lie on `support`, or else each entry is drawn on its own."""
        dtype = dtype or torch.get_default_dtype()
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        self.check_broadcast(shape)
        density, parameters = self.parameters_at(dtype)
        like = density.new_empty(shape, dtype=self._signal_type(dtype))
        support = uniform_like(like, generator) < density if support is None else as_tensor(support, "support") != 0
        if not broadcasts_to(support.shape, shape):
            raise ValueError(f"support has shape {tuple(support.shape)}, which does not broadcast to {shape}.")
        values = self.sample_slab(like, generator, **parameters) * support.to(like.device)
        return values.to(like.dtype if like.is_complex() else dtype)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(self.describe_value, self.value_names))})"

    def parameters_at(
        self, dtype: torch.dtype, own: Mapping[str, Tensor] | None = None, learned: Learned | None = None
    ) -> tuple[Tensor, dict[str, Any]]:
        """The density and the slab's parameters. A problem's `own` values replace the stored ones."""
        own = own or {}
        parameters: dict[str, Any] = {}
        for name in self.value_names:
            parameters[name] = self.active_value(name, dtype, own.get(name), learned)
        density = parameters.pop("density")
        return density, parameters

    def check_broadcast(self, shape: Sequence[int], last_axis_only: bool = False) -> None:
        """Raise a ValueError unless each parameter broadcasts against signals of this shape."""
        for name in self.value_names:
            own = self._entry_shape(name)
            if not broadcasts_to(own[-1:] if last_axis_only else own, shape):
                stored = tuple(self.stored_value(name).start.shape)
                raise ValueError(
                    f"The prior's {name} has shape {stored}, which does not broadcast against "
                    f"signals of shape {tuple(shape)}. Give a number, or one value for each of the {shape[-1]} entries."
                )

    def per_problem_names(self, axes: int) -> list[str]:
        """The parameters that differ between problems, if a problem has `axes` axes."""
        return [name for name in self.value_names if len(self._entry_shape(name)) > axes]

    def entry_moments(self, density: Tensor, parameters: dict[str, Any]) -> tuple[Tensor, Tensor]:
        """The mean and variance of an entry, zeros included."""
        mean, variance = self._slab_moments(density, **parameters)
        return density * mean, density * (variance + (1 - density) * abs2(mean))

    def tuning_step(self, slab: Slab, nonzero: Tally, *args: Any, **parameters: Any) -> dict[str, Tensor]:
        """One expectation-maximization step for those of the slab's parameters that have one."""
        return {}

    def as_mixture(self, like: Tensor, *args: Any, **parameters: Any) -> tuple[Tensor, Tensor, Tensor] | None:
        """The weights, variances and means (..., K) of the slab, if it is a mixture of Gaussians or points."""
        return None

    def symbol_shares(self, slab: Slab) -> Tensor | None:
        """The probability (..., N, values) of each value given that the entry is nonzero, if there is an alphabet."""
        return None

    def _slab_moments(self, like: Tensor, *args: Any, **parameters: Any) -> tuple[Tensor, Tensor]:
        """The mean and variance of a nonzero entry."""
        # Under noise far wider than the slab, the posterior is the slab itself. Each round widens the noise.
        mean = like.new_zeros(1, dtype=self._signal_type(like.dtype))
        variance = like.new_ones(1)
        for _ in range(_MOMENT_ROUNDS):
            noise = _MOMENT_WIDENING * variance + 1e-6 * abs2(mean)
            _, mean, variance, _ = self.slab(mean, noise, **parameters)
        return mean, variance

    def _signal_type(self, dtype: torch.dtype) -> torch.dtype:
        """The type of a signal under this prior, where the data have type `dtype`."""
        if self.field == "complex" or (self.field == "either" and dtype.is_complex):
            return complex_type(dtype)
        return real_type(dtype)

    def _entry_shape(self, name: str) -> torch.Size:
        """The shape of a parameter, without a mixture's axis of components."""
        value = self.stored_value(name)
        return value.start.shape[:-1] if value.components else value.start.shape


def check_prior(prior: Any) -> None:
    if not isinstance(prior, Prior):
        raise TypeError(f"prior must be a prior such as SparseGaussian(density=0.1), not {prior!r}.")
