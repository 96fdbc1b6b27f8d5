"""The default method: a sparse prior, tuned or given, or the user's denoiser, under the stage that suits the matrix.

Held-out rows choose among rival stages, and fallbacks take over where a solve has not settled.
"""

import copy
import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor, nn

from ...denoisers import Denoiser
from ...operators import Composed, Dense, Operator, WaveletBasis
from ...operators.base import is_one_for_all_blocks
from ...operators.bases import Basis
from ...priors import Prior, SparseMixture, SparseNonnegative
from ...solver import BOSSAMP, Result, Status
from ...solver.batches import choose, map_leaves, put
from ...solver.frame import are_correlated, root_mean_square
from ...solver.prepared import prepared, sealed
from ...stages import stage_of
from ...structures import Groups, Joint, Structure
from ...structures.sharing import Sharing
from ...utilities.tensors import abs2, median_of_positive, real_type
from ..arguments import Options
from ..diagnosis import Plan, are_crowded, may_be_crowded, plan_for, stage_made_for
from ..noise import estimate_noise, noise_bound
from ..problem import InverseProblem, column_energy, in_single_precision, noise_of
from ..validation import CHOOSING, LEAST_ROWS, Evidence, evidence_from_misfit, held_out_evidence, split_rows
from .base import Method, Settings, as_joint, rebuilt, shifted

_LEAST_ROUNDED = 2**17  # Entries of a matrix. Below that the products are not where the time goes.
_ABOVE_ROUNDING = 1e-6  # The least error, over the power of y, that float32 leaves as it is.
_LEAST_BAND = 16  # Coefficients, to tune a prior on.
_UNLIKE_BLOCKS = 6  # The strongest block's size over the weakest one's.

# A trial or a check needs no last digits. And by then, a problem that has not settled only creeps.
_QUICK_ITERATIONS = 80
_LOOSER = 3

_OPTIONS = {"groups", "joint", "basis", "prior", "linear", "max_iter", "tol", "real", "nonnegative", "intercept"}


def sparse_method(problem: InverseProblem, options: Options) -> Method:
    """Where the signal is only compressible, as in a named basis, a shared support is but a rough guess."""
    may_part = options.joint and _has_bands(options) and problem.operator.shape[0] >= LEAST_ROWS
    if may_part and are_unlike(problem.y).any():
        return TogetherOrApart(problem, options)
    return Sparse(problem, options)


class Sparse(Method):
    """`solvers` are its attempts, and `choice` says which of them solves each problem of the flattened batch."""

    def __init__(self, problem: InverseProblem, options: Options) -> None:
        super().__init__(problem, options)
        is_denoiser = isinstance(options.prior, Denoiser)
        self.uses = _OPTIONS - {"joint"} if is_denoiser and options.prior.problem_axes == 1 else _OPTIONS
        self.is_tuned = options.prior is None
        self.is_spiky = options.basis is None and not is_denoiser
        self.finds_support = not (is_denoiser or isinstance(options.basis, Basis))
        self.solvers: list[BOSSAMP] = []
        self.choice: Tensor | None = None  # None while the first solves them all.
        self._from_misfit: Evidence | None = None

    def solve(self) -> Result:
        given = self.problem
        if (result := self._try_single_precision()) is not None:
            return result
        if given.origin.is_borrowed:  # The user's solver outlives the call, and must not follow the caller's array.
            given = given._replace(operator=Dense(given.operator.to_dense().clone()))
        self.problem = _with_noise_if_untunable(given, self.options)
        settings = settings_for(self.problem, self.options)
        plan, self.problem = _planned(self.problem, self.options, settings)
        return self._follow(plan, settings)

    def again(self, problem: InverseProblem) -> Result:
        return self._solved_by([_quick(solver) for solver in self.solvers], problem)

    def make_solver(self, **posed: Any) -> nn.Module:
        return rebuilt(self._main_solver, **posed)

    def moved(self, result: Result, generator: torch.Generator) -> Tensor:
        options = self.options
        if self._stays:
            return result.x
        if isinstance(options.basis, Basis):
            return _with_new_signs(result.x, options.basis, generator)
        if isinstance(options.prior, Denoiser):
            return super().moved(result, generator)
        return _permuted(result, self.problem.operator, options.groups, options.basis, generator)

    def evidence(self, result: Result) -> Evidence | None:
        problem, solver = self.problem, self._main_solver
        if problem.likelihood is not None:
            return None
        leaves_rows_out = self.choice is None and solver.first_layer.linear.residual_is_held_out and solver.tol > 0
        if not (problem.is_tall or leaves_rows_out):
            return None
        return self._from_misfit or evidence_from_misfit(problem, result)

    @property
    def _main_solver(self) -> BOSSAMP:
        """The one that solves the most."""
        return self.solvers[0 if self.choice is None else int(self.choice.cpu().mode().values)]

    def _try_single_precision(self) -> Result | None:
        """NumPy's float64 is seldom a choice, as a tensor's is. So a large matrix that suits AMP is rounded first."""
        given, options = self.problem, self.options
        operator = given.operator
        if not given.origin.is_numpy or options.prior is not None or options.linear is not None:
            return None
        if not isinstance(operator, Dense) or operator.matrix.numel() < _LEAST_ROUNDED:
            return None
        if operator.dtype not in (torch.float64, torch.complex128) or (options.joint and _has_bands(options)):
            return None
        single = in_single_precision(given)
        if single is given or not column_energy(single.operator, torch.float32).all():
            return None
        settings = settings_for(single, options)
        plan, single = _planned(single, options, settings)
        if not stage_of(plan.rivals[0]).residual_is_held_out:
            return None

        self.problem = single
        earlier_notes = list(self.notes)
        result = self._follow(plan, settings)
        evidence = evidence_from_misfit(single, result)
        if (evidence.error > _ABOVE_ROUNDING * evidence.power).all():
            self._from_misfit = evidence
            return result
        self.notes = earlier_notes
        return None

    def _follow(self, plan: Plan, settings: Settings) -> Result:
        problem, options = self.problem, self.options
        self.solvers = [settings.with_stage(options.linear or name).solver_for(problem) for name in plan.rivals]
        self.choice = _choice_among(self.solvers, problem)
        if self.choice is None and plan.for_crowded and (may_be := may_be_crowded(problem.y)).any():
            result = self._with_crowded(plan, settings.with_stage(plan.for_crowded).solver_for(problem), may_be)
        else:
            result = self._with_rivals(plan)

        for name, is_heavily_damped in plan.retries():
            linear = options.linear or name
            if is_heavily_damped and stage_of(linear).heavy_damping is None:
                continue
            problems = _are_unsettled(result, problem).flatten().nonzero().flatten()
            if not len(problems):
                break
            result = self._retried(result, problems, settings.with_stage(linear, is_heavily_damped).solver_for(problem))

        self._tell_the_checks(plan)
        self.notes += _remarks(result, problem, self._main_solver, options)
        return result

    def _with_rivals(self, plan: Plan) -> Result:
        result = self._solved_by(self.solvers, self.problem)
        self.notes.append(f"Solved with {result.linear.upper()}, as {plan.reason}.")
        if self.choice is not None:
            wins = self.choice.bincount(minlength=len(plan.rivals)).tolist()
            counts = [f"{name.upper()} for {count}" for name, count in zip(plan.rivals, wins, strict=True)]
            self.notes.append(f"Held-out measurements chose {' and '.join(counts)} of the problems.")
        return result

    def _with_crowded(self, plan: Plan, solver: BOSSAMP, may_be: Tensor) -> Result:
        """That solver tries the problems that `may_be` crowded, and keeps those that it finds to be."""
        problem = self.problem
        tried = may_be.flatten().nonzero().flatten()
        if may_be.all():
            result = problem.solved_by(solver)
        else:
            result = _merged(None, _solve_some(solver, problem, tried), tried, problem)
        is_crowded = are_crowded(result.support_probability, problem.operator.shape[0]).flatten()
        if not is_crowded.any():
            return self._with_rivals(plan)

        self.solvers.append(solver)
        self.choice = is_crowded.long()
        others = (~is_crowded).nonzero().flatten()
        share = f"{len(is_crowded) - len(others)} of {len(is_crowded)}"
        note = f"Solved with {solver.linear.upper()}, as {share} problems have about as many nonzeros as rows, or more."
        if len(others):
            result = _merged(result, _solve_some(self.solvers[0], problem, others), others, problem)
            note = f"{note} The others took {self.solvers[0].linear.upper()}."
        self.notes.append(note)
        return replace(result, linear=self._main_solver.linear)

    def _tell_the_checks(self, plan: Plan) -> None:
        options = self.options
        stage = self._main_solver.first_layer.linear
        self.is_calibrated = stage.needs_slope
        self.has_tail = _has_bands(options) and not stage.pools_blocks and self.problem.noise is None
        # Some places are far harder than others in a coherent dictionary, and under a prior for each entry.
        self._stays = (len(plan.rivals) == 1 and stage.has_own_prior) or _differs_by_entry(options)
        is_permuted = not (self._stays or isinstance(options.basis, Basis) or isinstance(options.prior, Denoiser))
        self.draws = 3 if is_permuted else 1

    def _solved_by(self, solvers: list[BOSSAMP], problem: InverseProblem) -> Result:
        if self.choice is None:
            return problem.solved_by(solvers[0])
        chosen = self.choice.cpu().unique().tolist()
        if len(chosen) == 1:
            return problem.solved_by(solvers[chosen[0]])
        result = None
        for index in chosen:
            problems = (self.choice == index).nonzero().flatten()
            result = _merged(result, _solve_some(solvers[index], problem, problems), problems, problem)
        return replace(result, linear=self._main_solver.linear)  # type: ignore[type-var, return-value]

    def _retried(self, result: Result, problems: Tensor, solver: BOSSAMP) -> Result:
        """Those `problems` go to a further solver, where that does better."""
        problem = self.problem
        some = problem.pick(problem, problems)
        retried = _solve_some(solver, problem, problems)
        is_better = _is_better(retried, problem.pick(result, problems), some)
        count = result.status.numel()
        self.notes.append(
            f"{len(problems)} of {count} problems did not settle; {solver.linear.upper()} with damping "
            f"{float(solver.first_layer.damping):.1g} replaced {int(is_better.sum())} of them."
        )
        if not is_better.any():
            return result
        choice = problems.new_zeros(count) if self.choice is None else self.choice
        self.choice = choice.index_fill(0, problems[is_better], len(self.solvers))
        self.solvers.append(solver)
        return _merged(result, some.pick(retried, is_better.nonzero().flatten()), problems[is_better], problem)


class TogetherOrApart(Sparse):
    """Blocks that are unlike stay together only if that clearly predicts held-out measurements better."""

    def solve(self) -> Result:
        self.apart = Sparse(self.problem._replace(axes=1), replace(self.options, joint=False))
        together = super().solve()
        apart = self.apart.solve()

        problem = self.problem
        split = split_rows(problem, seed=CHOOSING)
        of_together = held_out_evidence(split, super().again(split.kept))
        of_apart = held_out_evidence(split, self.apart.again(split.kept._replace(axes=1)))
        self.is_parted = are_unlike(problem.y) & ~(of_together.lead_over(of_apart, problem.own_axes) > 0)
        if not self.is_parted.any():
            return together
        share = f"{int(self.is_parted.sum())} of {self.is_parted.numel()}"
        self.notes.append(f"The blocks of {share} problems differ much in size, and do better apart.")
        return self._combined(together, apart)

    def again(self, problem: InverseProblem) -> Result:
        together = super().again(problem)
        if not self.is_parted.any():
            return together
        return self._combined(together, self.apart.again(problem._replace(axes=1)))

    def make_solver(self, **posed: Any) -> nn.Module:
        are_most_parted = 2 * self.is_parted.sum() > self.is_parted.numel()
        return self.apart.make_solver(**posed) if are_most_parted else super().make_solver(**posed)

    def evidence(self, result: Result) -> Evidence | None:
        return None if self.is_parted.any() else super().evidence(result)

    def _combined(self, together: Result, apart: Result) -> Result:
        return choose(~self.is_parted, replace(together, prior={}), as_joint(apart))


def settings_for(problem: InverseProblem, options: Options) -> Settings:
    """Before a stage is chosen."""
    structure = options.groups
    if options.joint and not isinstance(options.prior, Denoiser):
        structure = Joint(structure)
    settings = Settings(
        options.prior, structure, basis=options.basis, real=options.real, max_iter=options.max_iter, tol=options.tol
    )
    if options.prior is None:  # A given prior is in the user's units, and so keeps the problem in them.
        may_rotate = problem.axes == 2 and not options.nonnegative and problem.likelihood is None
        settings = replace(
            settings,
            prior=_starting_prior(problem.operator, options),
            tune=("prior",),
            normalize=True,
            decorrelate="auto" if may_rotate else False,
            bands=_bands(options.basis) if isinstance(options.basis, Basis) else None,
        )
    return settings.with_noise_of(problem)


def are_unlike(y: Tensor) -> Tensor:
    """For each problem. A shared support and a rotation both hand the strong blocks' errors on to the weak ones."""
    size = root_mean_square(y.nan_to_num(0.0)).squeeze(-1)
    return size.amax(-1) > _UNLIKE_BLOCKS * size.masked_fill(size == 0, math.inf).amin(-1)


def _starting_prior(operator: Operator, options: Options) -> Prior:
    """Three widths around the variance that explains measurements of unit power."""
    is_real = options.real or options.nonnegative or operator.real_domain
    is_stacked = operator.is_complex and is_real
    unknowns = options.basis or operator
    m = 2 * operator.shape[0] if is_stacked else operator.shape[0]
    n = unknowns.shape[1]
    density = min(m / (4 * n), 0.5)
    keeps_its_columns = operator.orthonormal_rows and unknowns.orthonormal_rows and not is_stacked
    power = 1 if keeps_its_columns else m / n
    return _prior_around(density, power / density, options.nonnegative)


@lru_cache(maxsize=16)  # Each solver takes a copy, and the same prior lets a solver be reused.
def _prior_around(density: float, variance: float, nonnegative: bool) -> Prior:
    if nonnegative:
        return SparseNonnegative(density, variance)
    return SparseMixture(density, [1, 1, 1], [0.05 * variance, 0.5 * variance, 2.45 * variance])


def _has_bands(options: Options) -> bool:
    """Whether a prior is tuned for each octave."""
    return options.prior is None and isinstance(options.basis, Basis)


def _bands(basis: Basis) -> Tensor:
    """The octaves, with the lowest merged until there are enough coefficients."""
    octaves = basis.octaves()
    return octaves.clamp(min=int((octaves.bincount().cumsum(0) < _LEAST_BAND).sum()))


def _with_noise_if_untunable(problem: InverseProblem, options: Options) -> InverseProblem:
    """Some stages cannot tune the noise. And on a picture, tuning takes much of the fine detail for noise."""
    if problem.noise is not None or problem.likelihood is not None or not problem.y.numel():
        return problem
    linear = options.linear or stage_made_for(options.prior)
    if linear is not None and not stage_of(linear).can_tune_noise:
        noiseless = problem._replace(noise=torch.zeros_like(problem.y[..., :1].real))
        solver = settings_for(noiseless, options).with_stage(linear).solver_for(problem)
        return problem._replace(noise=estimate_noise(problem, lambda other: other.solved_by(solver), options.real))
    if len(problem.grid) > 1 and isinstance(options.basis, Basis) and not problem.operator.batch_shape:
        bound = noise_bound(problem, options.real)
        return problem._replace(noise=bound.variance) if bound.is_tight.all() else problem
    return problem


def _planned(problem: InverseProblem, options: Options, settings: Settings) -> tuple[Plan, InverseProblem]:
    """The plan is made for the operator as the layers see it, and the problem keeps that work."""
    if options.stage_name is not None:
        return Plan((options.stage_name,), (), "it was asked for"), problem
    if name := stage_made_for(options.prior):
        return Plan((name,), (), "the network was made for it"), problem
    solver = settings.with_stage(settings.linear).solver_for(problem)
    operator = problem.operator
    recipe = solver.recipe(operator, problem.y.dtype)
    if isinstance(operator, Dense):
        ready = sealed(operator, recipe, column_energy(operator, real_type(recipe.dtype)))
    else:  # The user's operator keeps what may be costly for later calls.
        ready = prepared(operator, recipe)
    blocks = problem.y.shape[-2] if options.joint and problem.axes == 2 else 1
    plan = plan_for(ready.operator, ready.energy, recipe.dtype, blocks, _can_pool_blocks(problem, options))
    return plan, problem._replace(ready=ready)


def _can_pool_blocks(problem: InverseProblem, options: Options) -> bool:
    """Whether a stage that pools the blocks would use all that is known."""
    if options.prior is not None or options.nonnegative or _has_bands(options) or problem.likelihood:
        return False
    if options.joint and not is_one_for_all_blocks(problem.operator):
        return False
    return Sharing.is_possible(options.groups)


def _quick(solver: BOSSAMP) -> BOSSAMP:
    quick = copy.copy(solver)
    quick.max_iter = min(solver.max_iter, _QUICK_ITERATIONS)
    quick.tol = _LOOSER * solver.tol
    return quick


def _choice_among(rivals: list[BOSSAMP], problem: InverseProblem) -> Tensor | None:
    """For each problem the first of the two rivals, unless the second clearly predicts better."""
    if len(rivals) == 1 or problem.operator.shape[0] < LEAST_ROWS or not problem.y.numel():
        return None
    if problem.is_tall and problem.likelihood is None:
        first, second = (evidence_from_misfit(problem, problem.solved_by(rival)) for rival in rivals)
    else:
        split = split_rows(problem, seed=CHOOSING)
        first, second = (held_out_evidence(split, split.kept.solved_by(_quick(rival))) for rival in rivals)
    return (second.lead_over(first, problem.own_axes) > 0).flatten().long()


def _misfit(result: Result, problem: InverseProblem) -> Tensor:
    return abs2(problem.y - problem.operator(result.x)).nansum(problem.own_axes)


def _are_unsettled(result: Result, problem: InverseProblem) -> Tensor:
    """At a fixed point the misfit is below the noise. Near one, a problem has settled and only its tuning creeps."""
    has_diverged = result.status == Status.DIVERGED
    ran_out = result.status == Status.MAX_ITER
    if problem.likelihood is not None or not ran_out.any():  # An instrument's readings are no measure of the misfit.
        return has_diverged
    allowed = 1e-6 * abs2(problem.y) + 2 * noise_of(result)
    return has_diverged | (ran_out & (_misfit(result, problem) > allowed.sum(problem.own_axes)))


def _is_better(new: Result, old: Result, problem: InverseProblem) -> Tensor:
    if problem.likelihood is not None:
        return new.status != Status.DIVERGED
    return ~_are_unsettled(new, problem) | (_misfit(new, problem) < _misfit(old, problem))


def _solve_some(solver: BOSSAMP, problem: InverseProblem, problems: Tensor) -> Result:
    """A prior with a value for each problem of the batch fits only the whole of it."""
    if isinstance(solver.prior, Prior) and solver.prior.per_problem_names(problem.axes):
        return problem.pick(problem.solved_by(solver), problems)
    return problem.pick(problem, problems).solved_by(solver)


def _merged(whole: Result | None, part: Result, problems: Tensor, problem: InverseProblem) -> Result:
    """`whole`, or an empty result, with `part` in the place of those problems."""
    if whole is None:
        whole = map_leaves(lambda few: few.new_zeros((*problem.batch, *few.shape[1:])), part)
    of_whole = {name: values.shape[len(problem.batch) :] for name, values in whole.prior.items()}
    if of_whole != {name: values.shape[1:] for name, values in part.prior.items()}:
        whole = replace(whole, prior={})
    return replace(put(whole, part, problem.batch, problems), linear=part.linear)


def _with_new_signs(x: Tensor, basis: Basis, generator: torch.Generator) -> Tensor:
    """Of the coefficients, which the prior cannot tell apart. Wavelets are local, so they are shifted first."""
    if isinstance(basis, WaveletBasis):
        x = shifted(x, basis.grid)
    bits = torch.randint(2, x.shape[-1:], generator=generator, device="cpu").to(x.device)
    return basis(basis.adjoint(x) * (2 * bits - 1))


def _permuted(
    result: Result, operator: Operator, groups: Structure | None, basis: Operator | None, generator: torch.Generator
) -> Tensor:
    """Sparse entries, or their groups, in new places. Each keeps its share of `y`, whatever its new column's norm.

    Under a structure whose groups cannot be exchanged, the entries stay where they are.
    """
    entries = result.x if result.coefficients is None else result.coefficients
    energy = column_energy(operator if basis is None else Composed(operator, basis), result.variance.dtype)
    norms = torch.where(energy > 0, energy, median_of_positive(energy)).sqrt()
    size = _exchangeable_size(groups, entries.shape[-1])
    order = torch.randperm(entries.shape[-1] // size, generator=generator, device="cpu").to(entries.device)
    moved = (entries * norms).unflatten(-1, (-1, size))[..., order, :].flatten(-2) / norms
    return moved if basis is None else basis(moved)


def _exchangeable_size(groups: Structure | None, n: int) -> int:
    if groups is None:
        return 1
    return groups.size if isinstance(groups, Groups) and groups.size else n


def _differs_by_entry(options: Options) -> bool:
    if not isinstance(options.prior, Prior) or isinstance(options.basis, Basis):
        return False
    values = [options.prior.stored_value(name) for name in options.prior.value_names]
    return any(value.start.ndim > value.components for value in values)


def _remarks(result: Result, problem: InverseProblem, solver: BOSSAMP, options: Options) -> list[str]:
    if isinstance(options.prior, Denoiser) or not problem.y.any():
        return []
    notes = []
    if options.basis is None:
        unseen = int((column_energy(problem.operator, result.variance.dtype) == 0).sum())
        if unseen:
            notes.append(f"{unseen} columns are zero, so nothing was measured of their entries.")
    if solver.decorrelate and is_one_for_all_blocks(problem.operator):
        rotated = are_correlated(problem.y)
        if rotated.any():
            share = f"{int(rotated.sum())} of {rotated.numel()}"
            notes.append(f"The blocks of {share} problems correlate, and were rotated apart.")
    if len(problem.grid) > 1 and isinstance(options.basis, Basis):
        notes.append('For a photograph or a scan, prior="picture" in place of the basis does far better.')
    has_octaves = _has_bands(options) and not solver.first_layer.linear.pools_blocks
    estimate = f"Estimated {float(result.support_probability.mean()):.1%} of the unknowns nonzero."
    notes.append(f"{estimate} A prior was tuned for each octave." if has_octaves else estimate)
    return notes
