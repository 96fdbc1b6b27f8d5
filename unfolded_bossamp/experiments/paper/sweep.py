"""What a sweep varies, and its points."""

from dataclasses import dataclass, field
from itertools import product
from typing import Literal, NamedTuple

from ..._checks import check_choice, check_count, check_number

_SHARES = [round(0.05 * step, 2) for step in range(1, 20)]


class Point(NamedTuple):
    place: dict[str, float]  # Its coordinates in the figure.
    m: int
    nonzeros: float
    snr_db: float | None


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """A comparison of methods over a range of problems. The defaults are the paper's.

    Args:
        vary: The SNR in dB, the number of measurements, or both M/N and K/M for a phase transition.
        values: What it is varied over; for a phase transition, the values of either axis. By default a wide range.
        prior: The distribution of the nonzeros.
        methods: Out of bossamp, hgamp, group_lasso, best_group_lasso, bamp and amp.
        group_sizes: The sizes of the groups.
        blocks: Instead of groups, these numbers of jointly sparse blocks, each with its own matrix.
        n: The signal's length.
        m: The number of measurements, where it is not varied.
        nonzeros: The number of nonzeros, where it is not varied.
        snr_db: The SNR, where it is not varied; null for no noise.
        realizations: Problems at each point, each with a new matrix. Raising it extends a finished sweep.
        seed: Decides every realization.
    """

    vary: Literal["snr", "measurements", "phase"] = "snr"
    values: list[float] | None = None
    prior: Literal["gaussian", "binary"] = "gaussian"
    methods: list[str] = field(
        default_factory=lambda: ["bossamp", "hgamp", "group_lasso", "best_group_lasso", "bamp", "amp"]
    )
    group_sizes: list[int] = field(default_factory=lambda: [2, 5, 8])
    blocks: list[int] | None = None
    n: int = 1000
    m: int = 590
    nonzeros: int = 160
    snr_db: float | None = 25
    realizations: int = 1000
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice(self.vary, "vary", ("snr", "measurements", "phase"))
        check_choice(self.prior, "prior", ("gaussian", "binary"))
        for name in ("n", "m", "nonzeros", "realizations"):
            check_count(getattr(self, name), name)
        check_count(self.seed, "seed", least=0)
        for name, values in (("methods", self.methods), ("group_sizes or blocks", self.sizes), ("values", self.axis)):
            if not values or len(set(values)) < len(values):
                raise ValueError(f"{name} must list one or more values, each once.")
        for size in self.sizes:
            if self.n % check_count(size, "Each group size or number of blocks") and not self.blocks:
                raise ValueError(f"The group size {size} does not divide n = {self.n}.")
        for value in (*self.axis, self.snr_db or 0):
            check_number(value, "Each of values and snr_db")
        if self.vary == "phase" and len(self.axis) < 2:
            raise ValueError("A phase transition needs two or more values.")
        if not all(point.m >= 1 and 0 < point.nonzeros < self.n for point in self.points()):
            raise ValueError(f"Every point needs a measurement or more, and between 0 and n = {self.n} nonzeros.")

    @property
    def sizes(self) -> list[int]:
        return self.group_sizes if self.blocks is None else self.blocks

    @property
    def axis(self) -> list[float]:
        if self.values is not None:
            return sorted(self.values)
        if self.vary == "phase":
            return _SHARES
        return [*range(0, 41, 5)] if self.vary == "snr" else [max(1, round(share * self.n)) for share in _SHARES[:14]]

    def points(self) -> list[Point]:
        if self.vary == "snr":
            return [Point({"snr_db": value}, self.m, self.nonzeros, value) for value in self.axis]
        if self.vary == "measurements":
            return [Point({"m": round(value)}, round(value), self.nonzeros, self.snr_db) for value in self.axis]
        return [
            Point({"m_over_n": across, "k_over_m": up}, round(across * self.n), up * across * self.n, self.snr_db)
            for across, up in product(self.axis, repeat=2)
        ]
