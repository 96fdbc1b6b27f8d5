import csv

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.learning.helpers import PlainLISTA, mismatched
from tests.problems import error_db, measure

pytestmark = pytest.mark.usefixtures("brief_reports")


def test_all_methods_see_the_same_noise_at_its_ratio(A, x):
    seen = {}

    def noting(name):
        def spoiling(y, noise_variance):
            seen[name], seen["variance"] = y.clone(), noise_variance
            return y.mul_(2) @ A

        return spoiling

    ub.compare({"one": noting("one"), "other": noting("other")}, x[:100], operator=A, snr_db=20)
    assert_close(seen["one"], seen["other"], atol=0, rtol=0)
    assert error_db(seen["one"], x[:100] @ A.T) == pytest.approx(-20, abs=0.3)
    assert_close(seen["variance"], (seen["one"] - x[:100] @ A.T).square().mean(-1))


def test_the_rows_hold_each_methods_errors_and_parameters(A, x):
    y, _ = measure(A, x)
    solver = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4))
    methods = {"mine": PlainLISTA(A).requires_grad_(False), "net": mismatched(A), "fixed": solver}
    rows = ub.compare(methods, x, measurements=y)
    assert [row["method"] for row in rows] == list(methods)
    assert [row["nmse_db"] for row in rows] == pytest.approx([error_db(m(y), x) for m in methods.values()], abs=0.01)
    assert [row["parameters"] for row in rows] == [48 * 96 + 96 * 96 + 3, 12, 0]
    expected = [error_db(mismatched(A, depth)(y), x) for depth in (1, 2, 3)]
    assert rows[1]["nmse_db_by_layer"] == pytest.approx(expected, abs=0.01)
    assert rows[2]["iterations"] == pytest.approx(solver.solve(y).iterations.float().mean().item(), abs=0.1)
    assert all(module.training for module in methods.values())


def test_seeds_give_a_mean_and_a_spread_and_names_stay_text(A, x, tmp_path):
    runs = [ub.BOSSAMP(A, ub.SparseGaussian(density)).unfold(2) for density in (0.02, 0.1, 0.3)]
    each = ub.compare(dict(zip("abc", runs, strict=True)), x, snr_db=30)
    errors = np.array([row["nmse_db_by_layer"] for row in each])
    row, _ = ub.compare({"=50% \\input{x}": runs, "[one]": runs[0]}, x, snr_db=30, output=tmp_path)
    assert (row["runs"], row["nmse_db"]) == (3, pytest.approx(errors[:, -1].mean(), abs=1e-3))
    assert row["nmse_db_by_layer_std"] == pytest.approx(errors.std(0, ddof=1))

    latex = (tmp_path / "results.tex").read_text()
    assert r"=50\% \textbackslash{}input\{x\} & 3 & $-$" in latex
    assert rf" $\pm$ {row['nmse_db_std']:.2g} & " in latex
    assert "\n{[}one] & 1 &" in latex
    with open(tmp_path / "nmse_by_layer.csv") as file:
        points = list(csv.DictReader(file))
    assert [float(point["nmse_db"]) for point in points[:2]] == pytest.approx(errors.mean(0))
    assert points[0]["method"].startswith("'=")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda A: {"methods": {"a": mismatched(A), "b": mismatched(A.flip(0))}}, "hold different operators"),
        (lambda A: {"methods": {"a": ub.baselines.LISTA(A.flip(0), 2)}, "operator": A}, "built for another operator"),
        (lambda A: {"methods": {"a": [mismatched(A, 2), mismatched(A, 3)]}}, "differ in depth"),
        (lambda A: {"methods": {"a": torch.nn.Linear(48, 5)}, "operator": A}, "gave shape"),
        (lambda A: {"methods": {"a": PlainLISTA(A)}}, "no operator"),
        (lambda A: {"methods": {"a": mismatched(A)}, "shape": (9, 9)}, "does not hold"),
        (lambda A: {"methods": [mismatched(A)]}, "by name"),
    ],
)
def test_unfair_or_impossible_comparisons_are_refused(given, message, A, x):
    with pytest.raises((ValueError, TypeError), match=message):
        ub.compare(signals=x[:8], snr_db=30, **given(A))
