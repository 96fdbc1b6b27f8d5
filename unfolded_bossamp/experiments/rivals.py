"""The rows of an evaluation: a trained network, itself before training, and what a user would otherwise run."""

import itertools
import warnings
from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..baselines import BlockLISTA, LinearMMSE
from ..denoisers import Context
from ..learning.advice import linear_estimator
from ..learning.batches import Batch
from ..learning.network import Network, free_weights, is_learned, untrained
from ..operators import Operator
from ..operators.bases import as_basis
from ..priors import Prior, SparseBinary, SparseGaussian
from ..recover import recover
from ..solver import BOSSAMP, ConvergenceWarning, Result
from ..solver.base import copy_of
from ..structures import Groups, Joint, OverlappingGroups, Structure
from .first_priors import fitted_prior, fitting_batches, is_sparse, unknowns_of
from .models import build, known_groups, make_solver
from .runs import RunRecord
from .settings import Settings
from .tasks import Task

SAME_DEPTH = "fixed, same depth"
CONVERGED = "fixed, converged"
PAPER = "paper, converged"

_MOST_VALIDATED = 128
_LINEAR_FITTED_ON = 4000
_HIGHEST_LINEAR_SNR_DB = 200.0  # It stands for no noise.
_MOST_NAMED = 2  # Parameters in a note.

# Running to convergence. An iteration around a neural denoiser costs far more, so it gets fewer.
_MOST_ITERATIONS = 100
_TOLERANCE = 1e-4
_MOST_ITERATIONS_WITH_A_NETWORK = 30
_TOLERANCE_WITH_A_NETWORK = 1e-3

# What the fixed solver chooses from on validation.
_SCHEDULES = ("paper", "immediate")
_DAMPINGS = (0.0, 0.3)
_DAMPING_WITH_A_NETWORK = 0.4


_INSPECTED = 16  # Test signals that show whether they have zeros.
_DENSITY_BEFORE_TUNING = 0.1

# What the network knows of the measurements, and the paper's algorithm is told too.
_OF_THE_MEASUREMENTS = ("likelihood", "real", "intercept", "noise_covariance")


class Rival(NamedTuple):
    name: str
    network: Network
    detail: str = ""


@dataclass
class Subject:
    """A trained network, and what it is tested on.

    Args:
        network: The trained one.
        record: That of its run, if it comes from one.
        settings: The run's, with the data to test on.
        task: What those describe.
        trained_here: Whether the task has the run's own training and validation signals. Without them, what must be
            fitted or chosen is left out.
        has_other_data: Whether the user has replaced the run's test signals or their noise.
        detects: Whether the table tells how well the support is found.
        imports: The Python modules that the user has named.
    """

    network: Network
    record: RunRecord | None
    settings: Settings
    task: Task
    trained_here: bool
    has_other_data: bool
    detects: bool
    imports: Collection[str]

    def measure(self, batches: list[Batch], rival: Network) -> list[Batch]:
        """All get the same noise and instrument. A solver measures with its own matrix, which may be an earlier one."""
        network = rival if rival.is_solver else self.network
        return [network.measure(batch) for batch in batches]

    @cached_property
    def before_training(self) -> nn.Module | None:
        """The network as its run began, built again. None if there is no run, or its data or start are gone."""
        if self.record is None:
            return None
        try:
            with torch.enable_grad():  # A context is fitted anew.
                _, task, net = build(self.record.settings, self.imports)
            self.record.check_same_split(task)
        except (OSError, ValueError) as error:
            warnings.warn(f"The network before training cannot be built again. {error}", stacklevel=2)
            return None
        return net.to(self.network.device).eval()

    @cached_property
    def fixed(self) -> BOSSAMP | None:
        """The classical solver, with nothing that this run has learned. None if that cannot be had."""
        net: Any = self.network.module
        if not self.network.is_solver:
            return make_solver(self.settings, self.task).to(self.network.device) if self.trained_here else None
        if free_weights(net):
            net = self.before_training
        return None if net is None else untrained(net)


def rivals_of(subject: Subject, with_recover: bool) -> list[Rival]:
    """The trained network comes first."""
    task = subject.task
    fixed = subject.fixed
    same_depth = _same_depth(subject)
    rivals = [_learned(subject, has_same_depth=bool(same_depth)), *same_depth]
    if fixed is not None:
        rivals.append(_converged(subject, fixed))
    if fixed is not None and subject.network.is_solver:
        rivals += _true_prior(fixed, task)
    if subject.settings.model.start is not None and subject.before_training is not None:
        rivals.append(Rival("start", Network(subject.before_training)))
    rivals.append(_paper(subject))
    if subject.trained_here and task.has_one_operator and not task.operator.batch_shape:
        rivals += _linear(subject)
    if with_recover:
        rivals.append(_recover(subject))
    return rivals


def _learned(subject: Subject, has_same_depth: bool) -> Rival:
    network = subject.network
    notes = []
    if is_learned(network.operator):
        notes.append("it measures with its learned operator, as do all but the fixed rows and the start")
    if not has_same_depth:
        weights = ", ".join(free_weights(network.module)[:_MOST_NAMED])
        notes.append(
            f"the fixed rows are left out, since only its run knows the first values of weights like {weights}"
        )
    is_baseline = not network.is_solver and subject.settings.model.class_path is None
    return Rival(network.name if is_baseline else "learned", network, "; ".join(notes))


def _same_depth(subject: Subject) -> list[Rival]:
    """The network before training, if that is known."""
    if not subject.network.is_solver:
        net = subject.before_training
        return [] if net is None else [Rival(SAME_DEPTH, Network(net, subject.network.operator), "before training")]
    if subject.fixed is None:
        return []
    detail = ""
    if isinstance(subject.fixed.prior, Context):
        detail = "the fixed rows have the context that was learned before the first step"
    elif subject.settings.model.start is not None and free_weights(subject.fixed):
        detail = "the fixed rows have the start's weights, but none of the numbers that its layers have learned"
    return [Rival(SAME_DEPTH, Network(subject.fixed), detail)]


def _converged(subject: Subject, fixed: BOSSAMP) -> Rival:
    if subject.trained_here:
        solver = _best_fixed(fixed, _known_structure(fixed, subject), subject.task)
    else:
        solver = _variant(fixed)
    damping = solver.first_layer.describe_value("damping")
    detail = f"{solver.linear}, {solver.schedule}, {damping}, {solver.structure or 'no groups'}"
    return Rival(CONVERGED, Network(solver), detail)


def _true_prior(fixed: BOSSAMP, task: Task) -> list[Rival]:
    """Where the truth is known, and the solver was told something else."""
    signals = task.signals
    if signals.true_prior is None or signals.true_prior is signals.told_prior or fixed.basis is not None:
        return []
    told_the_truth = _variant(fixed, prior=signals.true_prior).unfold(fixed.max_iter, ())
    return [Rival("true prior, same depth", Network(told_the_truth))]


def _linear(subject: Subject) -> list[Rival]:
    task = subject.task
    batches = task.training_batches(_LINEAR_FITTED_ON)
    signals = None if task.is_alone else torch.cat([batch.known for batch in batches])
    if task.is_alone or task.likelihood:
        measurements = torch.cat([batch.measured(task.operator, task.likelihood) for batch in batches])
        return [Rival("linear", Network(linear_estimator(task.operator, Batch(signals, measurements)), task.operator))]
    if task.snr_db is None:
        return []
    snr_db = min(sum(task.snr_db) / 2, _HIGHEST_LINEAR_SNR_DB)
    return [Rival("linear MMSE", Network(LinearMMSE(task.operator, signals, snr_db).to(subject.network.device)))]


def _recover(subject: Subject) -> Rival:
    """It is told the groups, the basis and the instrument, and no prior."""
    solver = subject.fixed or subject.network.solver
    options: dict[str, Any] = {}
    if solver is not None:
        options["groups"] = _known_structure(solver, subject) if subject.trained_here else solver.structure
        options["basis"] = solver.basis
    if subject.network.likelihood:
        options["likelihood"] = subject.network.likelihood

    def solve(y: Tensor, operator: Operator) -> Result:
        return recover(operator, y, **options)

    return Rival("recover", Network(solve, subject.network.operator))


def _known_structure(fixed: BOSSAMP, subject: Subject) -> Structure | None:
    """The groups that the problem comes with. They mean nothing in a basis that the settings do not name."""
    groups = None
    if isinstance(fixed.prior, Prior) and (fixed.basis is None or subject.settings.model.basis):
        groups = known_groups(subject.settings, subject.task)
    return Joint(groups) if subject.task.signals.joint else groups


def _variant(fixed: BOSSAMP, **changes: Any) -> BOSSAMP:
    """`fixed` as a classical solver, with some arguments changed."""
    stopping = {"max_iter": _MOST_ITERATIONS, "tol": _TOLERANCE}
    if not isinstance(fixed.prior, Prior):
        iterations = min(_MOST_ITERATIONS, _MOST_ITERATIONS_WITH_A_NETWORK)
        stopping = {"max_iter": iterations, "tol": _TOLERANCE_WITH_A_NETWORK}
    return BOSSAMP(**fixed.arguments() | stopping | changes).eval().to(Network(fixed).device)


def _best_fixed(fixed: BOSSAMP, known: Structure | None, task: Task) -> BOSSAMP:
    """With the structure, schedule and damping that do best on validation."""
    if isinstance(fixed.prior, Prior):
        dampings = dict.fromkeys([*_DAMPINGS, round(float(fixed.first_layer.damping), 6)])
        distinct = {repr(structure): structure for structure in (fixed.structure, known)}
        variants = [
            _variant(fixed, structure=structure, schedule=schedule, damping=damping)
            for structure, schedule, damping in itertools.product(distinct.values(), _SCHEDULES, dampings)
        ]
    else:
        variants = [_variant(fixed), _variant(fixed, damping=_DAMPING_WITH_A_NETWORK)]

    batches = task.validation_batches(_MOST_VALIDATED)
    scorer = task.scorer()
    network = Network(fixed)

    def error_db(solver: BOSSAMP) -> float:
        return round(scorer.score(network, batches, Network(solver).estimate).db, 2)  # In a tie, the first wins.

    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        return min(variants, key=error_db)


def _paper(subject: Subject) -> Rival:
    """The paper's algorithm: undamped AMP, one prior for all entries, and fixed groups.

    Its prior is fitted to the training signals. Where there are none, or they have no zeros, each problem tunes it.
    """
    task = subject.task
    net = subject.network.solver
    options: dict[str, Any] = {"max_iter": _MOST_ITERATIONS}
    tune = []
    if net is not None:
        options |= {name: getattr(net, name) for name in _OF_THE_MEASUREMENTS}
    if net is not None and task.likelihood is not None:
        options["noise_variance"] = net.noise_variance
        if net.noise_variance is None and task.likelihood.needs_noise:
            tune.append("noise")

    basis = _papers_basis(net, task)
    prior = _papers_prior(net, task, basis) if subject.trained_here else None
    origin = "fitted to the training signals"
    if prior is None:
        prior = SparseGaussian(_DENSITY_BEFORE_TUNING)
        origin = "tuned on each problem"
        tune.append("prior")
        options["normalize"] = True

    structure = _papers_structure(subject, basis)
    solver = BOSSAMP(task.solver_operator, prior, structure, basis=basis, tune=tune, **options)
    detail = f"amp, {type(prior).__name__} {origin}, {structure or 'no groups'}"
    if basis is not None:
        detail += f", in a {type(basis).__name__}"
    return Rival(PAPER, Network(solver.to(subject.network.device)), detail)


def _papers_basis(net: BOSSAMP | None, task: Task) -> Operator | None:
    """A neural denoiser needs no sparsity. In its place, signals without zeros are taken in the DCT."""
    if net is None:
        return None
    if net.basis is not None or isinstance(net.prior, Prior):
        return net.basis
    signals = task.test_batches(_INSPECTED)[0].signals
    if signals is not None and is_sparse(signals):
        return None
    return as_basis("dct", task.signals.shape or task.signals.n)


def _papers_prior(net: BOSSAMP | None, task: Task, basis: Operator | None) -> Prior | None:
    if task.is_alone:
        return None
    if basis is not None:
        basis = copy_of(basis).cpu()
    x = unknowns_of(task, fitting_batches(task), basis)
    if not is_sparse(x):
        return None
    is_binary = net is not None and isinstance(net.prior, SparseBinary)
    return fitted_prior("binary" if is_binary else "gaussian", x)


def _papers_structure(subject: Subject, basis: Operator | None) -> Structure | None:
    """The network's groups or, if it has none, the problem's."""
    network = subject.network
    groups: Any = None if network.solver is None else network.solver.structure
    if isinstance(network.module, BlockLISTA):
        groups = network.module.groups
    if isinstance(groups, Joint):
        groups = groups.groups
    if not isinstance(groups, Groups | OverlappingGroups):
        groups = known_groups(subject.settings, subject.task) if basis is None else None
    return Joint(groups) if subject.task.signals.joint else groups
