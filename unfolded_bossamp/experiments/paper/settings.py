"""What a sweep measures, and the points of its grid."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from ...utilities.arguments import check_choice, check_choices, check_count, check_number

# The classes go by name, so that the help of `evaluate` does not load torch.
PRIORS = {"gaussian": "SparseGaussian", "binary": "SparseBinary"}
METHOD_NAMES = ("bossamp", "hgamp", "group_lasso", "group_lasso_best", "bamp", "amp")

_PAPERS_REALIZATIONS = 1000
_PAPERS_PHASE_REALIZATIONS = 200


@dataclass(frozen=True)
class Sweep:
    """A comparison over `snr_db`, over `measurements`, or over `measurements` and `sparsity` (a phase transition).

    Args:
        prior: The nonzeros: "gaussian" or "binary".
        n: The length of a signal.
        nonzeros: How many entries are nonzero, rounded to whole groups. Unused if `sparsity` is given.
        measurements: The numbers of rows, M.
        snr_db: The signal-to-noise ratios, or null for no noise.
        sparsity: For a phase transition, the ratios of nonzeros to measurements.
        group_sizes: The sizes of the groups. Each must divide `n`.
        blocks: The numbers of blocks that share a support and a matrix. 1 is a single vector.
        methods: Any of bossamp, hgamp, group_lasso (at the paper's penalty), group_lasso_best, bamp and amp.
        realizations: How many at each point; by default the paper's 1000, or 200 for a phase transition.
        max_iter: The most iterations of each method.
        tol: The stopping tolerance of the message-passing methods.
        seed: Fixes every matrix, signal and noise vector.
    """

    prior: str = "gaussian"
    n: int = 1000
    nonzeros: int = 160
    measurements: tuple[int, ...] = (590,)
    snr_db: tuple[float, ...] | None = (25.0,)
    sparsity: tuple[float, ...] | None = None
    group_sizes: tuple[int, ...] = (2, 5, 8)
    blocks: tuple[int, ...] = (1,)
    methods: tuple[str, ...] = METHOD_NAMES
    realizations: int | None = None
    max_iter: int = 100
    tol: float = 1e-4
    seed: int = 0

    def __post_init__(self) -> None:
        keep = partial(object.__setattr__, self)
        check_choice(self.prior, "prior", PRIORS)
        keep("methods", check_choices(self.methods, "methods", METHOD_NAMES))
        keep("tol", check_number(self.tol, "tol", least=0))
        for name, least in (("n", 1), ("nonzeros", 1), ("max_iter", 1), ("seed", 0)):
            keep(name, check_count(getattr(self, name), name, least))
        if self.realizations is not None:
            check_count(self.realizations, "realizations")
        for name in ("measurements", "group_sizes", "blocks"):
            keep(name, _grid(getattr(self, name), name, check_count))
        for name in ("snr_db", "sparsity"):
            keep(name, None if getattr(self, name) is None else _grid(getattr(self, name), name, check_number))
        _check_together(self)


def _grid(values: Any, name: str, check: Callable[[Any, str], Any]) -> tuple[Any, ...]:
    if not isinstance(values, Iterable):
        values = [values]
    checked = {check(value, f"Each of {name}") for value in values}
    if not checked:
        raise ValueError(f"{name} is empty. Give one value or more.")
    return tuple(sorted(checked))


def _check_together(sweep: Sweep) -> None:
    for size in sweep.group_sizes:
        if sweep.n % size:
            raise ValueError(f"The group size {size} does not divide n = {sweep.n}. Change one of them.")
    if len(sweep.snr_db or ()) > 1 and len(sweep.measurements) > 1:
        raise ValueError("A sweep varies snr_db or measurements, not both. Give one of them a single value.")
    if sweep.sparsity is None:
        if sweep.nonzeros >= sweep.n:
            raise ValueError(f"nonzeros must be below n = {sweep.n}, not {sweep.nonzeros}.")
    elif min(len(sweep.sparsity), len(sweep.measurements)) < 2:
        raise ValueError("A phase transition needs two or more values of both sparsity and measurements.")
    elif sweep.sparsity[0] <= 0 or sweep.sparsity[-1] * sweep.measurements[-1] >= sweep.n:
        raise ValueError(f"sparsity must be positive, and its product with measurements below n = {sweep.n}.")
    if sweep.group_sizes[-1] == sweep.n:
        raise ValueError(f"One group of {sweep.n} leaves no entry zero. Choose group_sizes below n.")


class Case(NamedTuple):
    """One kind of signal."""

    group_size: int
    blocks: int


class Point(NamedTuple):
    """A place on the grid."""

    measurements: int
    snr_db: float | None
    sparsity: float | None
    nonzeros: int


def cases_of(sweep: Sweep) -> list[Case]:
    return [Case(*pair) for pair in product(sweep.group_sizes, sweep.blocks)]


def points_of(sweep: Sweep, m: int, size: int) -> list[Point]:
    """The points with `m` measurements. At least one group of `size` is active, and at least one is not."""
    points = []
    for snr_db, sparsity in product(sweep.snr_db or [None], sweep.sparsity or [None]):
        active = round((sweep.nonzeros if sparsity is None else sparsity * m) / size)
        points.append(Point(m, snr_db, sparsity, size * min(max(active, 1), sweep.n // size - 1)))
    return points


def count_of(sweep: Sweep) -> int:
    if sweep.realizations is not None:
        return sweep.realizations
    return _PAPERS_REALIZATIONS if sweep.sparsity is None else _PAPERS_PHASE_REALIZATIONS
