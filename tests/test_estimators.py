import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import unfolded_bossamp as ub
from tests.problems import lorenz


def table(rows=80, columns=40):
    random = np.random.default_rng(0)
    X, w = random.normal(size=(rows, columns)) * np.logspace(-2, 3, columns) + 5, np.zeros(columns)
    w[4:8] = 1 / X[:, 4:8].std(0)
    return X, w, X @ w + 100 + 0.3 * random.normal(size=rows)


@pytest.mark.parametrize("positive", [False, True])
def test_the_regressor_passes_scikit_learns_checks(positive):
    assert [
        check["check_name"]
        for check in check_estimator(ub.Regressor(positive=positive), on_fail=None)
        if check["status"] == "failed"
    ] == []


def test_the_regressor_finds_its_groups_and_is_calibrated():
    X, w, y = table(1080)
    model = ub.Regressor(groups=4).fit(X[:80], y[:80])
    assert np.array_equal(model.support_probability_ > 0.5, w != 0)
    mean, spread = model.predict(X[80:], return_std=True)
    assert np.std(mean - y[80:]) < 0.33
    assert 0.7 < np.mean(((mean - y[80:]) / spread) ** 2) < 1.4


def test_with_every_feature_kept_it_is_least_squares_with_its_textbook_spread():
    X, _, y = table(30, 8)
    frame, design = (
        pd.DataFrame(X).add_prefix("x").assign(flag=y > np.median(y)),
        np.c_[np.ones(30), X, y > np.median(y)],
    )
    model = ub.Regressor(keep=list(frame)).fit(frame, y)
    solution, squares, *_ = np.linalg.lstsq(design, y)
    np.testing.assert_allclose([model.intercept_, *model.coef_], solution, rtol=1e-6)
    spread = np.sqrt(squares / 20 * (1 + np.diag(design @ np.linalg.pinv(design))))
    np.testing.assert_allclose(model.predict(frame, return_std=True)[1], spread, rtol=1e-6)


def test_it_takes_several_targets_positivity_pipelines_and_searches():
    X, w, y = table()
    both = ub.Regressor().fit(X, np.c_[y, -1e3 * y])
    np.testing.assert_allclose(both.coef_[1], -1e3 * both.coef_[0])
    assert np.array_equal(both.coef_[0] != 0, w != 0)
    assert ub.Regressor(positive=True).fit(X, y - X[:, 0] / X[:, 0].std()).coef_.min() >= 0
    search = GridSearchCV(make_pipeline(StandardScaler(), ub.Regressor()), {"regressor__groups": [1, 4]}, cv=2)
    assert search.fit(X, y).best_score_ > 0.95


def test_whole_weights_that_select_more_features_as_repeats_are_warned_of():
    X, w, y = table()
    with pytest.warns(UserWarning, match="count as repeats.*selects 4"):
        repeated = ub.Regressor().fit(X, y, sample_weight=100)
    assert (repeated.support_probability_ > 0.5).sum() > 4
    assert np.array_equal(ub.Regressor().fit(X, y, sample_weight=100.001).coef_ != 0, w != 0)


def test_pruning_finds_the_terms_of_an_equation_from_finite_differences():
    library, slopes, terms = lorenz(finite_differences=True)
    model = ub.Regressor(fit_intercept=False, prune=0.03).fit(library, slopes.T)
    assert np.array_equal(model.coef_ != 0, terms != 0)
    np.testing.assert_allclose(model.coef_, terms, rtol=0.03)
    assert np.count_nonzero(ub.Regressor(fit_intercept=False).fit(library, slopes.T).coef_) > 20
    np.testing.assert_array_equal(*(each.predict(library, True) for each in (model, pickle.loads(pickle.dumps(model)))))
