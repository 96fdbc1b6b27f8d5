import pytest
import torch

from unfolded_bossamp import metrics


def test_errors_are_relative_and_per_vector():
    estimate, truth = [[3, 1j, 0], [0, 0, 0], [1, 0, 0]], [[4, 0, 3], [0, 0, 0], [0, 0, 0]]
    assert metrics.nmse(estimate, truth).tolist() == pytest.approx([11 / 25, 0, torch.inf])
    assert metrics.fanmse(estimate, truth).tolist() == pytest.approx([1 / 25, 0, torch.inf])
    assert metrics.db(0.01) == -20


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_extreme_values_keep_their_error(scale):
    assert float(metrics.nmse(torch.ones(4) * scale, torch.ones(4) * 2 * scale)) == pytest.approx(0.25)


def test_a_column_is_not_broadcast_against_a_row():
    with pytest.raises(ValueError, match="last axis"):
        metrics.nmse(torch.ones(4, 1), torch.ones(4))


def test_the_equal_error_rate_is_the_best_of_all_thresholds_and_keeps_ties_together():
    is_active = torch.rand(300) < 0.2
    score = (torch.randn(300) + 1.5 * is_active).round(decimals=1)
    rates = [max((score[is_active] < t).float().mean(), (score[~is_active] >= t).float().mean()) for t in score]
    assert float(metrics.equal_error_rate(score, is_active)) == pytest.approx(float(min(rates)), abs=1e-6)
    assert metrics.equal_error_rate(torch.ones(300), is_active) == 1
