"""Sparse Bayesian regression with scikit-learn's interface."""

import warnings
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from .recover.regression import StandardFit, fit_standardized
from .solver.result import pruned
from .structures import Groups
from .utilities.limits import import_extra

import_extra("sklearn", "regression")
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, validate_data  # noqa: E402

_MANY_REPEATS = 3  # The mean whole-numbered weight from which reading them as repeats may be a mistake.


class _Table(NamedTuple):
    """The free features and the targets side by side, with what is always in projected out, and standardized."""

    rows: np.ndarray  # No more than its rank, which makes a tall table cheap and repeated rows the same as weights.
    free: int  # The number of free features.
    scale: np.ndarray  # Of each column.
    is_usable: np.ndarray  # Whether anything was left of it.
    slopes: np.ndarray  # Of each column on the fixed ones.
    fixed_covariance: np.ndarray  # Of the fixed coefficients, in units of the noise.
    fixed_rank: int

    @staticmethod
    def of(fixed: np.ndarray, features: np.ndarray, targets: np.ndarray) -> "_Table":
        """Projecting the fixed columns out is the same as giving them a flat prior."""
        columns = np.hstack([features, targets])
        size = np.linalg.norm(fixed, axis=0)
        size[size == 0] = 1
        inverse = np.linalg.pinv(fixed / size, 1e-10) / size[:, None]
        slopes = inverse @ columns
        fixed_rank = round(float(np.einsum("ij,ji->", inverse, fixed)))

        residuals = columns - fixed @ slopes
        scale = np.linalg.norm(residuals, axis=0)
        is_usable = scale > 1e-12 * np.linalg.norm(columns, axis=0)
        scale = np.where(is_usable, scale, 1.0)
        triangle = np.linalg.qr(residuals * is_usable / scale, mode="r")
        _, values, axes = np.linalg.svd(triangle, full_matrices=False)
        rows = (values[:, None] * axes)[values >= 1e-12 * values[0]] * is_usable
        return _Table(rows, features.shape[1], scale, is_usable, slopes, inverse @ inverse.T, fixed_rank)

    @property
    def features(self) -> np.ndarray:
        return self.rows[:, : self.free]

    def fit(self, labels: np.ndarray, row_count: float, positive: bool) -> StandardFit:
        targets = self.rows[:, self.free :].T
        return fit_standardized(self.features, targets, labels, max(row_count - self.fixed_rank, 1.0), positive)


class Regressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression that finds how much each group of features matters, with nothing to tune.

    Of a sparse model, in which each group has a variance of its own, and a dense one, it takes the more probable.
    Features are standardized inside. Several targets share one support.

    Args:
        groups: A group size, or a label for each feature. By default each is a group of its own.
        fit_intercept: Whether to fit an offset.
        positive: No coefficient is negative, but for those that are kept.
        keep: Features that are always in and never shrunk: their numbers, or their names in a table.
        prune: Drop from each target the features that make less than this share of it, such as 0.03, and fit the
            others again. It gives exact zeros where a small error of the model would pass for many weak features.

    Attributes:
        coef_: (features,), or (targets, features).
        intercept_: A number, or one for each target.
        support_probability_: For each feature, the probability that its group is needed, given the others.
        noise_variance_: That of a target around the true line, at a weight of one.
    """

    prune = None  # For estimators that were pickled before there was such an argument.

    def __init__(
        self,
        groups: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        keep: Any = None,
        prune: float | None = None,
    ) -> None:
        self.groups = groups
        self.fit_intercept = fit_intercept
        self.positive = positive
        self.keep = keep
        self.prune = prune

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Whole-numbered weights count as repeats of a row. Others say only how exact one row is beside another."""
        X, y = validate_data(self, X, y, dtype=np.float64, multi_output=True, y_numeric=True)
        weights = _checked_weights(sample_weight, len(X))
        is_kept = self._kept()
        labels = self._labels()[~is_kept]
        root = np.sqrt(weights)[:, None]
        targets = np.asarray(y, np.float64).reshape(len(X), -1)
        table = _Table.of(self._fixed_columns(X, is_kept) * root, X[:, ~is_kept] * root, targets * root)

        fit = table.fit(labels, float(weights.sum()), bool(self.positive))
        row_count = int(np.count_nonzero(weights))
        if weights.sum() > _MANY_REPEATS * row_count:
            _warn_if_repeats_select_more(fit, table.fit(labels, row_count, bool(self.positive)))
        if self.prune is not None and table.free:
            fit = self._pruned(fit, table, self.prune)
        self._store(fit, table, is_kept, is_one_target=y.ndim == 1)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The predictions and, if asked, the standard deviation of a new target around each."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        mean = X @ self.coef_.T + self.intercept_
        if not return_std:
            return mean
        is_kept, fixed_covariance, slopes, scale, features, fit = self._posterior
        fixed = self._fixed_columns(X, is_kept)
        free = (X[:, ~is_kept] - fixed @ slopes) / scale
        of_fixed = ((fixed @ fixed_covariance) * fixed).sum(1)
        ratios = fit.prior_variance / fit.noise[:, None]
        of_free = np.stack([_prediction_variance(features, free, ratio) for ratio in ratios], 1)
        return mean, np.sqrt((1 + of_fixed[:, None] + of_free) * self.noise_variance_).reshape(mean.shape)

    def _fixed_columns(self, X: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
        if not self.fit_intercept:
            return X[:, is_kept]
        return np.hstack([np.ones((len(X), 1)), X[:, is_kept]])

    def _pruned(self, fit: StandardFit, table: _Table, share: float) -> StandardFit:
        features = torch.from_numpy(table.features.copy())
        coefficients = pruned(features, torch.from_numpy(fit.coefficients), share, bool(self.positive)).numpy()
        is_used = coefficients != 0
        return fit._replace(
            coefficients=coefficients,
            prior_variance=fit.prior_variance * is_used,
            support=fit.support * is_used.any(0),
        )

    def _store(self, fit: StandardFit, table: _Table, is_kept: np.ndarray, is_one_target: bool) -> None:
        """In the user's units."""
        free = table.free
        feature_scale, target_scale = np.split(table.scale, [free])
        of_free = fit.coefficients * target_scale[:, None] / feature_scale
        of_fixed = table.slopes[:, free:].T - of_free @ table.slopes[:, :free].T

        coefficients = np.zeros((len(of_free), len(is_kept)))
        coefficients[:, ~is_kept] = of_free
        coefficients[:, is_kept] = of_fixed[:, 1:] if self.fit_intercept else of_fixed
        intercept = of_fixed[:, 0] if self.fit_intercept else np.zeros(len(of_free))
        noise = fit.noise * target_scale**2 * table.is_usable[free:]

        targets = 0 if is_one_target else slice(None)
        self.coef_ = coefficients[targets]
        self.intercept_ = intercept[targets]
        self.noise_variance_ = noise[targets]
        self.support_probability_ = np.ones(len(is_kept))
        self.support_probability_[~is_kept] = fit.support * table.is_usable[:free]
        self._posterior = (is_kept, table.fixed_covariance, table.slopes[:, :free], feature_scale, table.features, fit)

    def _kept(self) -> np.ndarray:
        names = list(getattr(self, "feature_names_in_", ()))
        is_kept = np.zeros(self.n_features_in_, bool)
        for feature in np.atleast_1d([] if self.keep is None else np.array(self.keep, object)):
            if feature in names:
                feature = names.index(feature)
            if isinstance(feature, str | bool) or not 0 <= feature < len(is_kept):
                raise ValueError(
                    f"keep has {feature!r}, which is no feature's name, nor a number below {len(is_kept)}."
                )
            is_kept[feature] = True
        return is_kept

    def _labels(self) -> np.ndarray:
        n = self.n_features_in_
        is_size = np.ndim(self.groups) == 0
        groups = Groups(size=self.groups or 1) if is_size else Groups(labels=self.groups)
        groups.check(n)
        count = len(groups.pool(torch.ones(n)))
        return groups.spread(torch.arange(count)).numpy()


_Fit = StandardFit  # The name under which earlier releases pickled it.


def _checked_weights(given: Any, count: int) -> np.ndarray:
    """They sum to the number of rows that they stand for."""
    if given is None:
        return np.ones(count)
    weights = np.full(count, given) if np.isscalar(given) else given
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (count,) or (weights < 0).any():
        raise ValueError(f"sample_weight must hold {count} numbers, one for each row, and none below zero.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every row. At least one weight must be a non-zero number.")
    if (weights == weights.round()).all():
        return weights
    return weights * (np.count_nonzero(weights) / weights.sum())


def _warn_if_repeats_select_more(as_repeats: StandardFit, as_precisions: StandardFit) -> None:
    more = np.count_nonzero(as_repeats.support > 0.5)
    fewer = np.count_nonzero(as_precisions.support > 0.5)
    if more > fewer:
        warnings.warn(
            f"sample_weight holds whole numbers, which count as repeats of a row, and so {more} features are "
            f"selected. If the weights say only how exact each row is, divide them by their sum: that selects {fewer}.",
            stacklevel=3,
        )


def _prediction_variance(features: np.ndarray, new_rows: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """In units of the noise, for coefficients whose prior variances are `ratio` times the noise."""
    scaled = new_rows * np.sqrt(ratio)
    _, values, axes = np.linalg.svd(features * np.sqrt(ratio), full_matrices=False)
    explained = np.square(scaled @ axes.T) @ (values**2 / (1 + values**2))
    return (np.square(scaled).sum(1) - explained).clip(min=0)
