"""`recover(prior="spectrum")`."""

import numpy as np
import pytest
import torch

import unfolded_bossamp as ub
from tests.stationary.waves import error_db, noisy, tones, with_gap
from unfolded_bossamp.operators import Mask


@pytest.mark.parametrize("noise_variance", [None, [1e-3, 2e-3] * 3])
def test_tones_are_trusted_and_the_solver_repeats_the_answer(noise_variance):
    x = tones(6, 128)
    mask = torch.rand(128) < 0.5
    y = noisy(x[:, mask], 30)
    result = ub.recover(Mask(mask), y, prior="spectrum", noise_variance=noise_variance)
    assert error_db(result.x, x) < -26
    assert result.trusted.all()
    assert result.converged.all()
    assert 1 / 5 < (result.x - x).square().sum() / result.variance.sum() < 3  # The bootstrap is cautious on tones.
    assert result.prior["spectrum"].shape == (6, 128)
    assert torch.equal(result.solver(y), result.x)


def test_white_noise_is_not_trusted():
    mask = torch.rand(128) < 0.5
    with pytest.warns(ub.ConvergenceWarning, match="Do not trust"):
        result = ub.recover(Mask(mask), torch.randn(3, 128)[:, mask], prior="spectrum")
    assert not result.trusted.any()


def test_a_long_series_with_missing_values_is_mended():
    x = tones(5000)
    y = torch.where(with_gap(5000, 2400, 30), x, torch.nan).numpy()
    result = ub.recover(Mask(np.ones(5000)), y, prior="spectrum", likelihood=ub.Missing())
    assert error_db(torch.from_numpy(result.x[2400:2430]), x[2400:2430]) < -40
    assert result.trusted
    assert "frames of up to 4096" in result.notes[0]


@pytest.mark.parametrize("offset", [0, 101_325])
def test_an_answer_that_is_no_better_than_silence_in_its_gap_is_doubted(offset):
    """Both signals are easily predicted from one sample to the next, but only the tones over the whole gap."""
    rumble = torch.randn(3030, dtype=torch.float64)
    for _ in range(3):
        rumble = rumble.unfold(0, 11, 1).mean(-1)
    x = torch.stack([tones(3000), rumble])
    mask = with_gap(3000, 1400, 150)
    with pytest.warns(ub.ConvergenceWarning, match="Do not trust 1 of 2.*gap"):
        result = ub.recover(Mask(mask), offset + x[:, mask], prior="spectrum")
    errors = [error_db(found[~mask] - offset, true[~mask]) for found, true in zip(result.x, x, strict=True)]
    assert errors[0] < -70
    assert errors[1] > -3
    assert result.trusted.tolist() == [True, False]
    assert not any("intercept" in note for note in result.notes)


def test_tones_with_an_offset_are_trusted_with_their_own_error():
    x = tones(6, 128)
    mask = torch.rand(128) < 0.5
    result = ub.recover(Mask(mask), 101_325 + noisy(x[:, mask], 30), prior="spectrum")
    assert result.trusted.all()
    assert 1 / 5 < (result.x - 101_325 - x).square().sum() / result.variance.sum() < 3


def test_what_it_cannot_use_is_warned_of_or_refused():
    x = tones(48, count=1)
    A = torch.randn(24, 48, dtype=torch.float64)
    with pytest.warns(UserWarning, match="groups had no effect"):
        ub.recover(A, A @ x, prior="spectrum", groups=4, check=False)
    with pytest.raises(ValueError, match="neither intercept nor noise_covariance"):
        ub.recover(A, A @ x, prior="spectrum", intercept=True)


def test_recorded_decays_are_recovered_from_a_third_of_their_samples(data_folder):
    x = torch.from_numpy(np.load(data_folder / "gaps" / "gaps.npz")["nmr"][:6])
    mask = torch.rand(166) < 0.75 * torch.exp(-torch.arange(166) / 80)
    assert error_db(ub.recover(Mask(mask), x[:, mask], prior="spectrum", check=False).x, x) < -7
