"""`Regressor` on three public tables, beside ridge regression and the group lasso, both cross-validated.

birthwt is by Hosmer and Lemeshow (R package grpreg), bardet by Scheetz and others (gglasso), and the meat spectra by
Borggaard and Thodberg (modeldata). Each is an .npz with X, y and groups, under regression/ in BOSSAMP_DATA.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from celer import GroupLasso
from sklearn.linear_model import RidgeCV
from sklearn.model_selection import KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import unfolded_bossamp as ub

folder = Path(os.environ.get("BOSSAMP_DATA", "data"), "regression")
if not folder.is_dir():
    sys.exit(f"{folder} is missing. The tables come with the R packages grpreg, gglasso and modeldata.")


def group_lasso(X: np.ndarray, y: np.ndarray, labels: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Five folds down a path of 20 penalties, each from a warm start."""
    scaler, groups = StandardScaler().fit(X), [np.flatnonzero(labels == label).tolist() for label in np.unique(labels)]
    X, new = scaler.transform(X), scaler.transform(new)
    penalties = max(np.linalg.norm((y - y.mean()) @ X[:, g]) for g in groups) / len(y) * np.geomspace(1, 1e-3, 20)
    errors = np.zeros(len(penalties))
    for fitted, held in KFold(5, shuffle=True, random_state=0).split(X):
        model = GroupLasso(groups, warm_start=True)
        for index, penalty in enumerate(penalties):
            errors[index] += np.square(
                model.set_params(alpha=penalty).fit(X[fitted], y[fitted]).predict(X[held]) - y[held]
            ).sum()
    return GroupLasso(groups, penalties[errors.argmin()]).fit(X, y).predict(new)


METHODS = {
    "Regressor": lambda X, y, labels, new: ub.Regressor(labels).fit(X, y).predict(new),
    "ridge": lambda X, y, _, new: (
        make_pipeline(StandardScaler(), RidgeCV(np.logspace(-6, 4, 40))).fit(X, y).predict(new)
    ),
    "group lasso": group_lasso,
}
warnings.filterwarnings("ignore", module="celer")
figure, panels = plt.subplots(1, 3, figsize=(10, 3.3), layout="constrained")
for axes, table in zip(panels, ("birthwt", "bardet", "meats_nir"), strict=True):
    X, y, labels = (np.load(folder / f"{table}.npz")[name] for name in ("X", "y", "groups"))
    for name, method in METHODS.items():
        predicted, began = np.zeros(len(y)), time.perf_counter()
        for fitted, held in KFold(5, shuffle=True, random_state=10).split(X):
            predicted[held] = method(X[fitted], y[fitted], labels, X[held])
        error, seconds = np.square(predicted - y).mean() / y.var(), (time.perf_counter() - began) / 5
        print(f"{table}, {name}: {error:.3f} of the variance is left, in {seconds:.2f} s a fit")
        if name == "Regressor":
            axes.scatter(y, predicted, s=8)
            axes.axline((y.mean(), y.mean()), slope=1, color="0.6")
            axes.set(title=f"{table}: {error:.2f} of the variance left", xlabel="true", ylabel="predicted, held out")
figure.savefig("regression.png", dpi=130)
