"""The default method: a sparse prior, tuned or given, or the user's denoiser, under the stage that suits the matrix."""

import dataclasses
import math
from functools import lru_cache, partial

import torch
from torch import Tensor

from ...denoisers import Convolutional, Denoiser
from ...operators import Dense, Operator
from ...operators.base import is_one_for_all_blocks
from ...operators.bases import Basis
from ...priors import Prior, SparseMixture, SparseNonnegative
from ...solver import Result
from ...solver.batches import choose
from ...solver.frame import are_correlated, root_mean_square
from ...stages import BY_NAME, Stage
from ...structures import Joint
from ...structures.sharing import Sharing
from .. import moves
from ..answer import Answer, noise_of, per_problem
from ..attempts import Assignment, follow, shortened
from ..diagnosis import Plan, plan_for
from ..evidence import Evidence, evidence_from_misfit, held_out_evidence
from ..noise import estimate_noise, noise_bound
from ..options import Options
from ..precision import in_single_precision
from ..problem import InverseProblem, column_energy, measured_power
from ..settings import SolverSettings, noise_settings
from ..splitting import LEAST_ROWS, split_rows
from .base import Method

_LEAST_ROUNDED = 2**17  # Entries of a matrix. Below that the products are not where the time goes.
_ABOVE_ROUNDING = 1e-6  # The least error, over the power of y, that float32 leaves as it is.
_LEAST_BAND = 16  # Coefficients, to tune a prior on.
_UNLIKE_BLOCKS = 6  # The strongest block's size over the weakest one's.
_CHECK_ITERATIONS = 80  # By then, a problem that has not settled only creeps.
_MOST_TAIL = 0.6  # Of the variance. Truly sparse signals then stay within a factor of two as well.


def uses(options: Options) -> set[str]:
    names = {"groups", "joint", "basis", "prior", "linear", "max_iter", "tol", "real", "nonnegative"}
    if isinstance(options.prior, Denoiser) and options.prior.problem_axes == 1:
        names.remove("joint")
    return names


def solve(problem: InverseProblem, options: Options) -> Answer:
    answer = _solved_in_single_precision(problem, options)
    if answer is not None:
        return answer
    if problem.origin.is_borrowed:  # The user's solver outlives the call, and must not follow the caller's array.
        problem = problem._replace(operator=Dense(problem.operator.to_dense().clone()))
    problem = _with_noise_if_untunable(problem, options)
    settings = settings_for(problem, options)
    answer = _solved(problem, options, settings, _plan(problem, options, settings))
    # Where the signal is only compressible, as in a named basis, a shared support is but a rough guess.
    if not options.joint or settings.bands is None:
        return answer
    unlike = are_unlike(problem.y)
    if not unlike.any():
        return answer
    apart = solve(problem._replace(axes=1), dataclasses.replace(options, joint=False))
    return _together_or_apart(answer, apart, unlike)


def solve_tuned(problem: InverseProblem, options: Options) -> Answer:
    """For another method, whose name is the prior."""
    return solve(problem, dataclasses.replace(options, prior=None))


METHOD = Method("this prior", uses, solve)


def settings_for(problem: InverseProblem, options: Options) -> SolverSettings:
    """Before a stage is chosen."""
    structure = options.groups
    if options.joint and not isinstance(options.prior, Denoiser):
        structure = Joint(structure)
    settings = SolverSettings(
        options.prior, structure, basis=options.basis, real=options.real, max_iter=options.max_iter, tol=options.tol
    )
    if options.prior is None:  # A given prior is in the user's units, and so keeps the problem in them.
        may_rotate = problem.axes == 2 and not options.nonnegative and problem.likelihood is None
        settings = dataclasses.replace(
            settings,
            prior=_starting_prior(problem.operator, options),
            tune=("prior",),
            normalize=True,
            decorrelate="auto" if may_rotate else False,
            bands=_bands(options.basis) if isinstance(options.basis, Basis) else None,
        )
    return noise_settings(settings, problem)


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


def _bands(basis: Basis) -> Tensor:
    """The octaves, with the lowest merged until there are enough coefficients."""
    octaves = basis.octaves()
    return octaves.clamp(min=int((octaves.bincount().cumsum(0) < _LEAST_BAND).sum()))


def _solved_in_single_precision(problem: InverseProblem, options: Options) -> Answer | None:
    """NumPy's float64 is seldom a choice, as a tensor's is. So a large matrix that suits AMP is tried in float32."""
    operator = problem.operator
    if not problem.origin.is_numpy or options.prior is not None or options.linear is not None:
        return None
    if not isinstance(operator, Dense) or operator.matrix.numel() < _LEAST_ROUNDED:
        return None
    if operator.dtype not in (torch.float64, torch.complex128):
        return None
    single = in_single_precision(problem)
    if single is problem or not column_energy(single.operator, torch.float32).all():
        return None
    settings = settings_for(single, options)
    plan = _plan(single, options, settings)
    if plan.rivals != ("amp",) or (options.joint and settings.bands is not None):
        return None
    answer = _solved(single, options, settings, plan)
    evidence = answer.evidence or evidence_from_misfit(single, answer.result)
    return answer if (evidence.error > _ABOVE_ROUNDING * evidence.power).all() else None


def _with_noise_if_untunable(problem: InverseProblem, options: Options) -> InverseProblem:
    """Some stages cannot tune the noise. And on a picture, tuning takes much of the fine detail for noise."""
    if problem.noise is not None or problem.likelihood is not None or not problem.y.numel():
        return problem
    stage = _stage_asked_for(options)
    if stage is not None and not stage.can_tune_noise:
        noiseless = problem._replace(noise=torch.zeros_like(problem.y[..., :1].real))
        solver = settings_for(noiseless, options).with_stage(options.linear or "proximal").solver_for(problem)
        return problem._replace(noise=estimate_noise(problem, lambda other: other.solved_by(solver), options.real))
    if len(problem.grid) > 1 and isinstance(options.basis, Basis) and not problem.operator.batch_shape:
        bound = noise_bound(problem, options.real)
        return problem._replace(noise=bound.variance) if bound.is_tight.all() else problem
    return problem


def _stage_asked_for(options: Options) -> Stage | type[Stage] | None:
    if options.linear is None:
        return BY_NAME["proximal"] if isinstance(options.prior, Convolutional) else None
    return BY_NAME[options.linear] if isinstance(options.linear, str) else options.linear


def _plan(problem: InverseProblem, options: Options, settings: SolverSettings) -> Plan:
    """It is made for the operator as the layers see it."""
    if options.stage_name is not None:
        return Plan((options.stage_name,), (), "it was asked for")
    if isinstance(options.prior, Convolutional):
        return Plan(("proximal",), (), "the network was made for it")
    ready = settings.with_stage("amp").solver_for(problem).prepared_for(problem.operator, problem.y.dtype)
    blocks = problem.y.shape[-2] if options.joint and problem.axes == 2 else 1
    return plan_for(ready.operator, ready.energy, ready.recipe.dtype, blocks, _suits_sbl(problem, options, settings))


def _suits_sbl(problem: InverseProblem, options: Options, settings: SolverSettings) -> bool:
    """Whether SBL would use all that is known."""
    if options.prior is not None or options.nonnegative or settings.bands is not None or problem.likelihood:
        return False
    if options.joint and not is_one_for_all_blocks(problem.operator):
        return False
    return Sharing.is_possible(options.groups)


def _solved(problem: InverseProblem, options: Options, settings: SolverSettings, plan: Plan) -> Answer:
    result, assignment, notes = follow(plan, settings, problem, options.linear)
    main = assignment.main.settings
    has_tail = main.bands is not None and problem.noise is None
    evidence = None
    if _misfit_is_evidence(problem, assignment):
        evidence = evidence_from_misfit(problem, result)
    return Answer(
        _with_tail(result, problem) if has_tail else result,
        problem,
        again=partial(_again, assignment, has_tail),
        make_solver=main.detached().build,
        move=_move(problem, options, plan),
        notes=notes + _remarks(result, problem, main),
        evidence=evidence,
        is_calibrated=assignment.main.solver.first_layer.linear.needs_slope,
        is_tuned=options.prior is None,
    )


def _misfit_is_evidence(problem: InverseProblem, assignment: Assignment) -> bool:
    if problem.likelihood is not None:
        return False
    if problem.is_tall:
        return True
    if assignment.choice is not None:
        return False
    solver = assignment.main.solver
    return solver.linear == "amp" and solver.tol > 0


def _again(assignment: Assignment, has_tail: bool, problem: InverseProblem) -> Result:
    quicker = [each._replace(solver=shortened(each.solver, _CHECK_ITERATIONS)) for each in assignment.attempts]
    result = assignment._replace(attempts=tuple(quicker)).solve(problem)
    return _with_tail(result, problem) if has_tail else result


def _with_tail(result: Result, problem: InverseProblem) -> Result:
    """Real signals trail off in coefficients too small to tell from noise. So some of that counts as error."""
    noise = noise_of(result)
    if noise is None:
        return result
    own_axes = problem.own_axes
    tail = noise.sum(own_axes) / measured_power(problem.operator, result.variance).sum(own_axes)
    factor = 1 + problem.for_each_entry(tail.nan_to_num(0.0).clamp(max=_MOST_TAIL))
    return dataclasses.replace(result, variance=result.variance * factor)


def _move(problem: InverseProblem, options: Options, plan: Plan) -> moves.Move:
    if plan.rivals == ("sbl",):  # In a coherent dictionary some places are far harder than others.
        return moves.STAY
    if isinstance(options.basis, Basis):
        return moves.new_signs(options.basis)
    if isinstance(options.prior, Denoiser):
        return moves.shift(problem.grid or (problem.operator.shape[1],))
    if options.prior is not None and _differs_by_entry(options.prior):
        return moves.STAY
    return moves.permutation(problem.operator, options.groups, options.basis)


def _differs_by_entry(prior: Prior) -> bool:
    values = [prior.stored_value(name) for name in prior.value_names]
    return any(value.start.ndim > value.components for value in values)


def _remarks(result: Result, problem: InverseProblem, settings: SolverSettings) -> tuple[str, ...]:
    if isinstance(settings.prior, Denoiser) or not problem.y.any():
        return ()
    notes = []
    if settings.basis is None:
        unseen = int((column_energy(problem.operator, result.variance.dtype) == 0).sum())
        if unseen:
            notes.append(f"{unseen} columns are zero, so nothing was measured of their entries.")
    if settings.decorrelate and is_one_for_all_blocks(problem.operator):
        rotated = are_correlated(problem.y)
        if rotated.any():
            share = f"{int(rotated.sum())} of {rotated.numel()}"
            notes.append(f"The blocks of {share} problems correlate, and were rotated apart.")
    if len(problem.grid) > 1 and isinstance(settings.basis, Basis):
        notes.append('For a photograph or a scan, prior="picture" does far better than a basis.')
    estimate = f"Estimated {float(result.support_probability.mean()):.1%} of the unknowns nonzero."
    notes.append(estimate if settings.bands is None else f"{estimate} A prior was tuned for each octave.")
    return tuple(notes)


def _together_or_apart(together: Answer, apart: Answer, unlike: Tensor) -> Answer:
    """Blocks that are `unlike` stay together only if that clearly predicts held-out measurements better."""
    problem = together.problem
    if problem.operator.shape[0] < LEAST_ROWS:
        return together
    split = split_rows(problem, seed=2)
    joint_evidence = held_out_evidence(split, together.again(split.kept))
    apart_evidence = held_out_evidence(split, apart.again(split.kept._replace(axes=1)))
    margin = 1 + 3 * joint_evidence.total(problem.own_axes).scatter
    parted = unlike & ~(_relative_error(apart_evidence) > margin * _relative_error(joint_evidence))
    if not parted.any():
        return together

    def combined(joint: Result, single: Result) -> Result:
        single = dataclasses.replace(single, iterations=single.iterations.amax(-1), status=single.status.amax(-1))
        return Result(**choose(parted, per_problem(single), per_problem(joint)), linear=joint.linear)

    note = f"The blocks of {int(parted.sum())} of {parted.numel()} problems differ much in size, and do better apart."
    return together._replace(
        result=combined(together.result, apart.result),
        again=lambda other: combined(together.again(other), apart.again(other._replace(axes=1))),
        make_solver=apart.make_solver if 2 * parted.sum() > parted.numel() else together.make_solver,
        notes=(*together.notes, note),
        evidence=None,
    )


def _relative_error(evidence: Evidence) -> Tensor:
    """Each block counts alike."""
    return (evidence.error / evidence.power).nan_to_num(0.0).mean((-2, -1))
