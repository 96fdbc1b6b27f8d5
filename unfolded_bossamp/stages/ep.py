"""Expectation propagation with a variance for each entry."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..denoisers import Denoiser, SparseDenoiser
from ..denoisers.entrywise import GroupUpdate, Tuning, Work
from ..messages import Denoised, Look, Prediction, Problem, State
from ..operators import Dense
from ..operators.composed import stack_parts
from ..priors import SparseBinary, SparseDiscrete
from ..priors.base import Slab, l_value_of, mix_with_zero
from ..priors.components import combine, components_first
from ..structures import Groups, Joint, Structure
from ..structures.base import Unstructured
from ..utilities.checks import check_choice
from ..utilities.tensors import abs2, with_precision
from .base import columns_of, damp, drowning_noise, present, scaled
from .cavity import Cavity, NoiseUpdate, divide_out, next_raised_noise, odds_of, with_cavity
from .explicit import Explicit, inverse_root

_MOST_DIVERGENCE = 1 - 1e-6

_LEAST_NARROWING = 1e-6  # In one step of the precision. No damping would undo an infinite one.
_MOST_ODDS = 1e3  # Under a cavity far wider than u's noise the mean hardly matters, and more would amplify rounding.


class _Whitened(NamedTuple):
    """The problem under a cavity N(z, tau), in which y has the covariance C = A diag(tau) A^H + noise."""

    z: Tensor
    tau: Tensor
    noise: Tensor
    whiten: Tensor  # C^-1/2
    residual: Tensor  # C^-1/2 (y - A z), as a column.


class EP(Explicit):
    """For coherent or small matrices. An iteration is O(M^2 N), or O(N^3) for a tall one.

    Args:
        damps: What the solver's damping acts on: "variance" for the cavity's mean and variance, or "precision" for
            its natural parameters. With a damping of 0.8, the latter suits a dense alphabet. The real
            and imaginary part of a complex symbol then have a variance each.
    """

    name = "ep"
    remedy = "more damping, or a larger noise_variance"
    usual_damping = 0.5
    heavy_damping = 0.7
    onnx_obstacle = "it factorizes in every layer"

    damps = "variance"  # For stages that were pickled without it.

    def __init__(self, damps: str = "variance") -> None:
        super().__init__()
        self.damps = check_choice(damps, "damps", ("variance", "precision"))
        self.ties: Groups | None = None  # Entries known to be equal: one unknown, with the sum of their columns.

    def build_denoiser(self, prior: Any, structure: Structure, tuning: Tuning | None, immediate: bool) -> Denoiser:
        self.ties = None
        if self.damps == "precision" and isinstance(prior, SparseDiscrete) and prior.field == "complex":
            return SymbolsInParts(prior, structure, tuning, immediate=True)

        # A binary group becomes one unknown, which leaves the group update nothing to add within a block.
        groups = structure.groups if isinstance(structure, Joint) else structure
        if isinstance(prior, SparseBinary) and isinstance(groups, Groups):
            self.ties = groups
            structure = Joint() if isinstance(structure, Joint) else Unstructured()
        return super().build_denoiser(prior, structure, tuning, immediate)

    def given_structure(self, structure: Structure) -> Structure:
        if self.ties is None:
            return structure
        return Joint(self.ties) if isinstance(structure, Joint) else self.ties

    def check(self, n: int) -> None:
        if self.ties is not None:
            self.ties.check(n)

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        system = self._system(problem, reduce=state.likelihood is None)  # A likelihood speaks of the rows as they are.
        if self.ties is not None:
            system = system._replace(operator=Dense(self.ties.pool(system.operator.matrix)))
        cavity = Cavity(mean, state.variance, torch.zeros_like(problem.floor))
        return state._replace(stage=cavity), problem._replace(constants=system)

    def decouple(self, state: State, problem: Problem) -> Look:
        whitened = self._whitened(state, problem)
        white = whitened.whiten @ problem.constants.operator.matrix
        step, blind = columns_of(abs2(white).sum(-2))
        u = whitened.z + (whitened.residual.mH @ white).squeeze(-2).conj() * step
        beta = (step - whitened.tau).clamp(min=torch.finfo(step.dtype).eps * step) + blind
        if self.ties is not None:
            u = self.ties.spread(u)
            beta = self.ties.spread(beta)
        beta = with_precision(beta.clamp(max=drowning_noise(problem.floor.dtype)), state.x.dtype)
        return Look(u.to(state.x.dtype), beta, self._noise_update(state, problem, whitened))

    def onsager_residual(
        self, state: State, problem: Problem, look: Look, posterior: Denoised, damping: Tensor | None, scale: Any
    ) -> State:
        old = state.stage
        divergence = posterior.variance / look.noise
        # An entry whose cavity would get a negative variance keeps its old one, since clipping the divergence diverges.
        # Its mean still moves, to where cavity and u together give the posterior's.
        usable = divergence < _MOST_DIVERGENCE
        odds = torch.where(usable, odds_of(divergence * usable, scale), old.variance / look.noise)
        z = divide_out(posterior.mean, look.u, odds.clamp(max=_MOST_ODDS))
        tau = torch.where(usable, odds * look.noise, old.variance)
        if self.damps == "precision":
            tau = tau.maximum(_LEAST_NARROWING * old.variance)
            z, tau = _damped_in_precision(torch.where(usable, z, old.mean), tau, old, damping)
        else:
            z, tau = damp(z, old.mean, damping), damp(tau, old.variance, damping)
        cavity = Cavity(z, tau, look.work.raised)
        return with_cavity(state, problem, posterior.mean, cavity, look.work.tuned, problem.energy)

    def predict(self, state: State, problem: Problem) -> Prediction:
        whitened = self._whitened(state, problem)
        y, _ = state.measurements(problem)
        total = 1 / abs2(whitened.whiten).sum(-2)
        variance = (total - whitened.noise).clamp(min=torch.finfo(total.dtype).eps * total)
        left_out_residual = (whitened.whiten.mH @ whitened.residual).squeeze(-1) * total
        return Prediction(y - left_out_residual.to(y.dtype), variance.to(problem.floor.dtype))

    def _noise_update(self, state: State, problem: Problem, whitened: _Whitened) -> NoiseUpdate:
        raised = state.stage.raised_noise
        if state.likelihood is not None:
            return NoiseUpdate(None, raised)
        system, noise = problem.constants, whitened.noise
        rows_gone = system.rows - system.operator.shape[0]
        trace = abs2(whitened.whiten).sum((-2, -1)).unsqueeze(-1) + rows_gone / noise
        surprise = (abs2(whitened.whiten.mH @ whitened.residual).sum(-2) + system.unexplained / noise / noise) / trace
        relevance = noise * trace / system.rows
        if not self.tunes_noise:
            return NoiseUpdate(None, next_raised_noise(problem, raised, noise, surprise, relevance))
        # Under a wide cavity the data say little of the noise, and a full step down would drive it to zero.
        factor = surprise.clamp(torch.finfo(noise.dtype).eps, 10) ** torch.where(surprise < 1, relevance, 1.0)
        return NoiseUpdate(with_precision(noise * factor, state.x.dtype), raised)

    def _whitened(self, state: State, problem: Problem) -> _Whitened:
        system, cavity = problem.constants, present(state.stage)
        matrix = system.operator.matrix
        y, noise = state.measurements(problem)
        if y is problem.y:
            y = system.y
        z = self._tied(cavity.mean, matrix.dtype)
        tau = self._tied(cavity.variance, matrix.dtype)
        covariance = (matrix * tau.unsqueeze(-2)) @ matrix.mH
        trace = covariance.diagonal(dim1=-2, dim2=-1).real.sum(-1, keepdim=True)
        # The state is rounded to the problem's own type, so the noise must stay well above that rounding.
        noise = present(noise).clamp(min=100 * problem.floor + cavity.raised_noise)
        noise = noise.to(tau.dtype).clamp(min=100 * torch.finfo(tau.dtype).eps * trace)
        whiten = inverse_root(covariance, noise.unsqueeze(-1))
        return _Whitened(z, tau, noise, whiten, whiten @ (y - system.operator(z)).unsqueeze(-1))

    def _tied(self, value: Tensor, dtype: torch.dtype) -> Tensor:
        value = with_precision(value, dtype)
        return value if self.ties is None else self.ties.pool(value) / self.ties.pool(torch.ones_like(value))


class SymbolsInParts(SparseDenoiser):
    """A complex alphabet, where the unknowns are all real parts and then all imaginary parts.

    One part of a symbol is often sure while the other is not. One variance for both doubles the errors on QAM.
    """

    takes_parts = True

    def start(self, state: State, problem: Problem) -> tuple[State, Tensor]:
        x, variance, extrinsic = (values.chunk(2, -1)[0] for values in (state.x, state.variance, state.extrinsic))
        of_symbols, mean = super().start(state._replace(x=x + 0j, variance=variance, extrinsic=extrinsic), problem)
        variance = _twice(of_symbols.variance / 2)
        support = _twice(of_symbols.support_probability)
        return of_symbols._replace(x=state.x, variance=variance, support_probability=support), stack_parts(mean, -1)

    def denoise(self, u: Tensor, noise: Tensor, state: Any = None, weight: Tensor | None = None) -> Denoised:
        density, parameters = self.prior.parameters_at(noise.dtype, state.prior, state.learned)
        of_symbols = u.chunk(2, -1)[0]
        values = components_first(parameters["values"], of_symbols)
        points = stack_parts(values.expand(*values.shape[:-1], of_symbols.shape[-1]), -1)
        evidence = sum((points * (points - 2 * u) / (2 * noise)).chunk(2, -1), u.new_zeros(()))
        slab = combine(components_first(parameters["weights"], of_symbols), Slab(evidence, values, u.new_zeros(())))

        l_value = l_value_of(density)
        update = GroupUpdate(*self.structure.pass_messages(slab.evidence, l_value, state.denoiser))
        slab_mean = stack_parts(slab.mean, -1)
        slab_variance = (_twice(slab.components[0]) * (points - slab_mean).square()).sum(0)
        prior_l_value = _twice(l_value + scaled(update.extrinsic, weight))
        mean, variance, nonzero, _ = mix_with_zero(Slab(_twice(slab.evidence), slab_mean, slab_variance), prior_l_value)
        return Denoised(mean, variance, nonzero, Work(slab, parameters, l_value, update))

    def prior_update(self, state: State, posterior: Denoised) -> State:
        nonzero = state.support_probability.chunk(2, -1)[0]
        return super().prior_update(state, posterior._replace(support_probability=nonzero))


def _twice(values: Tensor) -> Tensor:
    """For both parts of each symbol."""
    return torch.cat([values, values], -1)


def _damped_in_precision(z: Tensor, tau: Tensor, old: Cavity, damping: Tensor | None) -> tuple[Tensor, Tensor]:
    """The cavity whose natural parameters 1 / tau and z / tau are the damped ones."""
    if damping is None:
        return z, tau
    tiny = torch.finfo(tau.dtype).tiny
    of_old = damping * tau
    of_new = (1 - damping) * old.variance
    share_of_old = of_old / (of_old + of_new + tiny)
    return damp(z, old.mean, share_of_old), (1 - share_of_old) * tau / (1 - damping)
