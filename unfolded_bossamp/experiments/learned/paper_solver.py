"""The paper's fixed algorithm for a task: undamped AMP, one prior for all entries, and fixed groups."""

from typing import Any

from ...baselines import BlockLISTA
from ...operators import Operator
from ...operators.bases import as_basis
from ...priors import Prior, SparseBinary, SparseGaussian
from ...solver import BOSSAMP
from ...solver.borrowing import copy_of
from ...structures import Groups, Joint, OverlappingGroups, Structure
from .first_priors import fitted_prior, fitting_batches, is_sparse, unknowns_of
from .networks import known_groups
from .settings import Settings
from .tasks import Task

_INSPECTED = 16  # Test signals that show whether they have zeros.
_DENSITY_BEFORE_TUNING = 0.1

# What the network knows of the measurements, and the paper's algorithm is told too.
_OF_THE_MEASUREMENTS = ("likelihood", "real", "intercept", "noise_covariance")


def paper_solver(
    net: BOSSAMP | BlockLISTA, settings: Settings, task: Task, trained_here: bool, max_iter: int
) -> tuple[BOSSAMP, str]:
    """The solver, and a description of it.

    Its prior is fitted to the training signals. Where there are none, or they have no zeros, each problem tunes it.
    """
    options: dict[str, Any] = {"max_iter": max_iter}
    if isinstance(net, BOSSAMP):
        options |= {name: getattr(net, name) for name in _OF_THE_MEASUREMENTS}
    tune = []
    if task.likelihood is not None:
        options["noise_variance"] = net.noise_variance
        if net.noise_variance is None and task.likelihood.needs_noise:
            tune.append("noise")

    basis = _basis(net, task)
    prior = _fitted(net, task, basis) if trained_here else None
    origin = "fitted to the training signals"
    if prior is None:
        prior = SparseGaussian(_DENSITY_BEFORE_TUNING)
        origin = "tuned on each problem"
        tune.append("prior")
        options["normalize"] = True

    structure = _structure(net, settings, task, basis)
    solver = BOSSAMP(task.solver_operator, prior, structure, basis=basis, tune=tune, **options)
    detail = f"amp, {type(prior).__name__} {origin}, {structure or 'no groups'}"
    if basis is not None:
        detail += f", in a {type(basis).__name__}"
    return solver, detail


def _basis(net: Any, task: Task) -> Operator | None:
    """A neural denoiser needs no sparsity. In its place, signals without zeros are taken in the DCT."""
    if not isinstance(net, BOSSAMP):
        return None
    if net.basis is not None or isinstance(net.prior, Prior):
        return net.basis
    signals = task.test_batches(_INSPECTED)[0].signals
    if signals is not None and is_sparse(signals):
        return None
    return as_basis("dct", task.signals.shape or task.signals.n)


def _fitted(net: Any, task: Task, basis: Operator | None) -> Prior | None:
    if task.is_alone:
        return None
    if basis is not None:
        basis = copy_of(basis).cpu()
    x = unknowns_of(task, fitting_batches(task), basis)
    if not is_sparse(x):
        return None
    is_binary = isinstance(getattr(net, "prior", None), SparseBinary)
    return fitted_prior("binary" if is_binary else "gaussian", x)


def _structure(net: Any, settings: Settings, task: Task, basis: Operator | None) -> Structure | None:
    """The network's groups or, if it has none, the problem's."""
    groups = net.groups if isinstance(net, BlockLISTA) else net.structure
    if isinstance(groups, Joint):
        groups = groups.groups
    if not isinstance(groups, Groups | OverlappingGroups):
        groups = known_groups(settings, task) if basis is None else None
    return Joint(groups) if task.signals.joint else groups
