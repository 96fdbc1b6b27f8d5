"""Sparse Bayesian regression with scikit-learn's interface."""

import math
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ._limits import import_extra
from .messages import Problem, State
from .operators import Dense
from .priors import SparseNonnegative
from .recover.problem import InverseProblem
from .recover.settings import SolverSettings, noise_settings
from .stages import SBL
from .structures import Groups, Joint

import_extra("sklearn", "regression")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

_PULL = 30.0  # This makes it nearly ridge regression.
_PRICE = 2.0  # In log evidence.


class _Counted(SBL):
    """SBL on a table that stands for this many `rows`."""

    rows: float

    def start(self, state: State, problem: Problem, mean: Tensor) -> tuple[State, Problem]:
        state, problem = super().start(state, problem, mean)
        return state, problem._replace(constants=problem.constants._replace(rows=self.rows))


class _Fit(NamedTuple):
    """In the units of standardized columns and targets."""

    coefficients: np.ndarray  # (targets, features)
    prior_variance: np.ndarray  # (targets, features)
    noise: np.ndarray  # (targets,)
    support: np.ndarray  # (features,)


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression that finds how much each group of features matters, with nothing to tune.

    Of a sparse model, in which each group has a variance of its own, and a dense one, it takes the more probable.
    Features are standardized inside. Several targets share one support.

    Args:
        groups: A group size, or a label for each feature. By default each is a group of its own.
        fit_intercept: Whether to fit an offset.
        positive: No coefficient is negative, but for those that are kept.
        keep: Features that are always in and never shrunk: their numbers, or their names in a table.

    Attributes:
        coef_: (features,), or (targets, features).
        intercept_: A number, or one for each target.
        support_probability_: For each feature, the probability that its group is needed, given the others.
        noise_variance_: That of a target around the true line, at a weight of one.
    """

    def __init__(
        self, groups: Any = None, fit_intercept: bool = True, positive: bool = False, keep: Any = None
    ) -> None:
        self.groups, self.fit_intercept, self.positive, self.keep = groups, fit_intercept, positive, keep

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Whole-numbered weights count as repeats of a row. Others say only how exact one row is beside another."""
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        weights, rows = _weights(sample_weight, len(X))
        kept, labels, targets = self._kept(), self._labels(), np.asarray(y, np.float64).reshape(len(X), -1)
        root = np.sqrt(weights)[:, None]
        fixed = np.hstack([np.ones((len(X), int(bool(self.fit_intercept)))), X[:, kept]]) * root
        both = np.hstack([X[:, ~kept], targets]) * root

        # What is always in is projected out, which is the same as giving it a flat prior.
        size = np.linalg.norm(fixed, axis=0)
        size[size == 0] = 1
        solve = np.linalg.pinv(fixed / size, 1e-10) / size[:, None]
        slopes, rank = solve @ both, round(float(np.einsum("ij,ji->", solve, fixed)))
        left = both - fixed @ slopes
        scale = np.linalg.norm(left, axis=0)
        usable = scale > 1e-12 * np.linalg.norm(both, axis=0)
        scale, free = np.where(usable, scale, 1.0), int((~kept).sum())
        # No more rows than the rank, which makes a tall table cheap and repeated rows the same as weights.
        _, values, axes = np.linalg.svd(np.linalg.qr(left * usable / scale, mode="r"), full_matrices=False)
        left = (values[:, None] * axes)[values >= 1e-12 * values[0]] * usable
        fit = _solve(left[:, :free], left[:, free:].T, labels[~kept], max(rows - rank, 1.0), bool(self.positive))

        units = scale[free:, None] / scale[:free]
        coefficients = fit.coefficients * units
        of_fixed = slopes[:, free:].T - coefficients @ slopes[:, :free].T
        coef = np.zeros((targets.shape[1], X.shape[1]))
        coef[:, ~kept], coef[:, kept] = coefficients, of_fixed[:, int(bool(self.fit_intercept)) :]
        intercept = of_fixed[:, 0] if self.fit_intercept else np.zeros(len(coef))
        noise = fit.noise * scale[free:] ** 2 * usable[free:]
        self.coef_, self.intercept_, self.noise_variance_ = (
            v[0] if y.ndim == 1 else v for v in (coef, intercept, noise)
        )
        self.support_probability_ = np.ones(X.shape[1])
        self.support_probability_[~kept] = fit.support * usable[:free]
        self._posterior = kept, solve @ solve.T, slopes[:, :free], scale[:free], left[:, :free], fit
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions and, if asked, the standard deviation of a new target around each."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        kept, of_fixed, slopes, scale, table, fit = self._posterior
        fixed = np.hstack([np.ones((len(X), len(of_fixed) - kept.sum())), X[:, kept]])
        free, spread = (X[:, ~kept] - fixed @ slopes) / scale, []
        for ratio in np.sqrt(fit.prior_variance / fit.noise[:, None]):  # In units of the noise.
            _, values, axes = np.linalg.svd(table * ratio, full_matrices=False)
            along = (free * ratio) @ axes.T
            spread.append(np.square(free * ratio).sum(1) - np.square(along) @ (values**2 / (1 + values**2)))
        share = 1 + ((fixed @ of_fixed) * fixed).sum(1)[:, None] + np.stack(spread, 1).clip(min=0)
        return mean, np.sqrt(share * self.noise_variance_).reshape(mean.shape)

    def _kept(self) -> np.ndarray:
        names, kept = list(getattr(self, "feature_names_in_", ())), np.zeros(self.n_features_in_, bool)
        for feature in np.atleast_1d([] if self.keep is None else np.array(self.keep, object)):
            if feature in names:
                feature = names.index(feature)
            if isinstance(feature, str | bool) or not 0 <= feature < len(kept):
                raise ValueError(f"keep has {feature!r}, which is no feature's name, nor a number below {len(kept)}.")
            kept[feature] = True
        return kept

    def _labels(self) -> np.ndarray:
        groups = Groups(size=self.groups or 1) if np.ndim(self.groups) == 0 else Groups(labels=self.groups)
        groups.check(n := self.n_features_in_)
        return groups.spread(torch.arange(len(groups.pool(torch.ones(n))))).numpy()


def _weights(given: Any, count: int) -> tuple[np.ndarray, float]:
    """The weights, and how many rows they stand for."""
    weights = np.ones(count) if given is None else np.full(count, given) if np.isscalar(given) else given
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,) or (weights < 0).any():
        raise ValueError(f"sample_weight must hold {count} numbers, one for each row, and none below zero.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. At least one weight must be a non-zero number.")
    if (weights != weights.round()).any():
        weights = weights * (np.count_nonzero(weights) / weights.sum())
    return weights, float(weights.sum())


@torch.no_grad()
def _solve(table: np.ndarray, targets: np.ndarray, labels: np.ndarray, rows: float, positive: bool) -> _Fit:
    count, n = len(targets), table.shape[1]
    if not (n and table.any() and targets.any()):
        return _Fit(np.zeros((count, n)), np.zeros((count, n)), np.full(count, 1 / rows), np.zeros(n))
    data = InverseProblem(Dense(torch.from_numpy(table.copy())), torch.from_numpy(targets.copy()), axes=2)
    groups = Groups(labels=labels)
    sparse, dense = (_by_sbl(data, groups, rows, pull) for pull in (0, _PULL))
    # A variance of its own for each group always fits better, so that model pays for each, and for their choice.
    used = groups.pool(sparse.prior["variance"][0]) > 0
    price = _PRICE * used.sum() + math.log(math.comb(len(used), int(used.sum())))
    result = sparse if _evidence(data, sparse, rows) - price > _evidence(data, dense, rows) else dense
    variance, noise, support = result.prior["variance"], result.noise_variance, sparse.support_probability[0]
    if positive:
        # Half-Gaussians of the same widths. A group counts as needed only if it clearly rises from zero.
        prior, told = SparseNonnegative(1.0, variance.clamp(min=1e-12)), data._replace(noise=noise.unsqueeze(-1))
        settings = SolverSettings(prior, Joint(), tol=1e-9, max_iter=300, schedule="paper").with_stage("ep")
        result = told.solved_by(noise_settings(settings, told).build())
        rises = (result.x.square() > 4 * result.variance).any(0)
        support = torch.where(groups.spread(groups.pool(rises.double())) > 0, support, support.clamp(max=0.1))
        noise = noise.maximum((data.y - data.operator(result.x)).square().sum(-1) / rows)
    return _Fit(result.x.numpy(), variance.numpy(), noise.numpy().clip(min=1e-30), support.numpy())


def _by_sbl(data: InverseProblem, groups: Groups, rows: float, pull: float) -> Any:
    stage = _Counted(select=not pull, pull=pull)
    stage.rows = rows
    return data.solved_by(SolverSettings(None, Joint(groups), stage, tune=("noise",), tol=1e-3).build())


def _evidence(data: InverseProblem, result: Any, rows: float) -> Tensor:
    """The log evidence of the result's variances."""
    variance, noise, table = result.prior["variance"][0], result.noise_variance[0], data.operator.to_dense()
    volume = torch.linalg.svdvals(table * (variance / noise).sqrt()).square().log1p().sum() + rows * noise.log()
    cost = (data.y * (data.y - data.operator(result.x))).sum() / noise
    return -(len(data.y) * volume + cost) / 2
