"""What the solver recovers."""

import math

import pytest
import torch

import unfolded_bossamp as ub
from tests.stationary.waves import error_db, noisy, plane_waves, tones, with_gap
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp.operators import Mask
from unfolded_bossamp.stationary import Stationary
from unfolded_bossamp.stationary.iteration import Iteration


def error_over_variance(result, x):
    return float((result.x - x).abs().square().sum() / result.variance.sum())


def test_tones_off_the_grid_are_found_under_a_matrix_with_their_noise():
    x = tones(3, 160)
    A = torch.randn(60, 160, dtype=torch.float64)
    y = noisy(x @ A.T, 30)
    result = Stationary(A).solve(y)
    assert error_db(result.x, x) < -26
    assert 1 / 3 < error_over_variance(result, x) < 3
    assert 0.2 < (result.noise_variance / (y - x @ A.T).square().mean(-1)).median() < 3


def test_the_spectrum_has_the_signals_power_at_its_frequency():
    x = 3 * torch.exp(2j * math.pi * 20.2 / 64 * torch.arange(64))
    mask = torch.rand(64) < 0.5
    spectrum = Stationary(Mask(mask)).solve(noisy(x[mask], 30)).prior["spectrum"]
    assert spectrum.argmax() == 20
    assert 0.5 < spectrum.mean() / 9 < 2


def test_the_variance_is_high_in_a_gap_and_low_beside_it():
    x = noisy(tones(2, 400), 30)
    mask = with_gap(400, 180, 40)
    result = Stationary(Mask(mask), noise_variance=0).solve(x[:, mask])
    assert error_db(result.x[:, ~mask], x[:, ~mask]) < -20
    assert result.variance[:, ~mask].min() > 100 * result.variance[:, mask].max()
    assert 1 / 3 < error_over_variance(result, x) < 3


def test_a_noise_of_zero_fills_a_gap_as_no_noise_does():
    x = torch.randn(403, dtype=torch.float64).unfold(0, 4, 1).sum(-1)
    mask = with_gap(400, 200, 3)
    assert error_db(Stationary(Mask(mask), noise_variance=0)(x[mask]), Stationary(Mask(mask))(x[mask])) < -80


def test_tones_get_a_narrow_kernel_and_colored_noise_a_wide_one():
    colored = torch.randn(203, dtype=torch.float64).unfold(0, 4, 1).sum(-1)
    mask = torch.rand(200) < 0.6
    widths = Stationary(Mask(mask)).solve(torch.stack([tones(200), colored])[:, mask]).prior["width"]
    assert widths[0] < 0.5 < 1.5 < widths[1]


def test_the_leave_one_out_error_is_that_on_samples_which_were_never_seen():
    x = noisy(tones(8, 128), 15)
    mask = torch.rand(128) < 0.6
    result = Stationary(Mask(mask)).solve(x[:, mask])
    unseen = (result.x - x)[:, ~mask].square().mean()
    assert 0.5 < result.prior["prediction_error"].mean() / unseen < 2


def test_a_complete_signal_is_denoised():
    x = tones(128)
    assert error_db(Stationary(Mask(torch.ones(128)))(noisy(x, 10)), x) < -14


def test_joint_blocks_share_their_frequencies_whatever_their_units():
    phases = 2 * math.pi * torch.rand(6, 4, 1)
    x = torch.cos(torch.tensor([[0.4], [1.1], [1.9], [2.6]]) * torch.arange(100) + phases).sum(-2)
    mask = torch.randperm(100) < 22
    solver = Stationary(Mask(mask), joint=True)
    together = solver(x[:, mask])
    assert error_db(together, x) < error_db(Stationary(Mask(mask))(x[:, mask]), x) - 6
    units = torch.logspace(-3, 3, 6)[:, None]
    assert error_db(solver(units * x[:, mask]) / units, together) < -50


def test_a_real_signal_is_found_under_complex_rows():
    x = tones(96)
    A = torch.randn(24, 96, dtype=torch.complex128)
    estimate = Stationary(A, real=True)(A @ x.to(A.dtype))
    assert not estimate.is_complex()
    assert error_db(estimate, x) < -30


@pytest.mark.parametrize("frame", [None, 12], ids=["whole", "tiles"])
def test_plane_waves_are_found_from_half_of_the_pixels(frame):
    x = plane_waves(17, 22)
    mask = torch.rand(17, 22) < 0.5
    assert error_db(Stationary(Mask(mask), frame=frame).solve(x[mask]).image, x) < -25


def test_missing_traces_are_found_along_either_axis():
    x = plane_waves(24, 40)
    mask = (torch.rand(24, 1) < 0.6).expand(24, 40)
    result = Stationary(Mask(mask)).solve(x[mask])
    assert error_db(result.image, x) < -25
    assert error_db(Stationary(Mask(mask.T)).solve(x.T[mask.T]).image.T, result.image) < -100


@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize(("name", "most_db"), [("clips", -30), ("loses", -30), ("clicks", -30), ("rounds", -16)])
def test_a_likelihood_undoes_its_instrument(name, most_db, offset):
    likelihood = {
        "clips": ub.Clipped(offset - 1, offset + 1),
        "loses": ub.Missing(0.5),
        "clicks": ub.Outliers(0.04),
        "rounds": ub.Quantized([offset - 1, offset, offset + 1]),
    }[name]
    x = tones(128)
    y = noisy(x, 40)
    y = likelihood.simulate(y) + offset if name == "clicks" else likelihood.simulate(y + offset)
    assert error_db(Stationary(Mask(torch.ones(128)), likelihood=likelihood)(y) - offset, x) < most_db


def test_limits_for_each_row_and_complex_readings_are_taken():
    x = tones(64, count=2)
    mask = torch.rand(64) < 0.8
    limits = 0.8 + torch.rand(int(mask.sum()))
    clipped = ub.Clipped(-limits, limits)
    assert error_db(Stationary(Mask(mask), likelihood=clipped)(clipped.simulate(x[mask])), x) < -25

    A = torch.randn(40, 64, dtype=torch.complex128) / 8
    clipped = ub.Clipped(-0.7, 0.7)
    y = clipped.simulate(A @ x.to(A.dtype))
    for real in (False, True):
        assert error_db(Stationary(A, likelihood=clipped, real=real)(y), x) < -25


def test_the_noise_of_complex_rows_is_that_of_both_parts():
    x = tones(96)
    A = torch.randn(24, 96, dtype=torch.complex128)
    y = noisy(A @ x.to(A.dtype), 10)
    found = Stationary(A, real=True, noise_variance=20.0).solve(y)
    expected = Stationary(torch.cat([A.real, A.imag]), noise_variance=10.0).solve(torch.cat([y.real, y.imag]))
    assert error_db(found.x, expected.x) < -100
    assert found.noise_variance == pytest.approx(2 * expected.noise_variance)


@pytest.mark.parametrize("way", ["whole", "frames", "matrix", "traces"])
def test_an_offset_is_no_obstacle(way):
    x = tones(2000 if way == "frames" else 120, count=2)
    operator = Mask(with_gap(len(x), len(x) // 2, 12))
    if way == "matrix":
        operator = ub.operators.Dense(torch.randn(60, 120, dtype=torch.float64))
    if way == "traces":
        x = plane_waves(24, 10).flatten()
        operator = Mask(with_gap(24, 9, 2)[:, None].expand(24, 10))
    result = Stationary(operator).solve(operator(x + 101_325))
    assert error_db(result.x - 101_325, x) < -50
    assert result.prior["spectrum"].mean() == pytest.approx(101_325**2, rel=1e-3)


def test_no_offset_is_made_up_under_a_matrix_that_is_blind_to_one():
    A = torch.randn(40, 64, dtype=torch.float64)
    A = A - A.mean(-1, keepdim=True)
    y = 1e16 * A.sum(-1)  # It looks just like the rounding of an offset.
    assert Stationary(A)(y).abs().max() < 10 * y.abs().max()


@pytest.fixture
def solved(monkeypatch):
    """The length of each frame that is solved."""
    lengths = []
    solve = Iteration.solve

    def counting(self, data):
        lengths.extend([data.y.shape[-1]] * len(data.y))
        return solve(self, data)

    monkeypatch.setattr(Iteration, "solve", counting)
    return lengths


@pytest.mark.parametrize("device", ["cpu", DEVICE])
@pytest.mark.parametrize("as_nan", [False, True])
def test_a_long_series_is_solved_only_where_it_is_damaged(solved, as_nan, device):
    x = torch.cat([tones(20_000), 0.01 * tones(20_000)]).float()
    mask = with_gap(40_000, 5000, 8) & with_gap(40_000, 31_000, 40)
    solver = Stationary(Mask(torch.ones(40_000)), likelihood=ub.Missing()) if as_nan else Stationary(Mask(mask))
    y = torch.where(mask, x, torch.nan) if as_nan else x[mask]
    with StrictDevice():
        estimate = solver.to(device)(y.to(device)).cpu()
    assert sorted(solved) == [1024, 1024, 2048, 4096]
    assert torch.equal(estimate[mask], x[mask])
    for gap in (slice(5000, 5008), slice(31_000, 31_040)):
        assert error_db(estimate[gap], x[gap]) < -30


def test_the_signal_decides_which_frame_counts():
    """So many tones that only a long frame tells them apart, and a tone that lasts no longer than a short one."""
    time = torch.arange(-2100, 2100, dtype=torch.float64)
    mask = time.abs() > 100
    chord = noisy(tones(4200, count=150), 50)
    brief = torch.where(time.abs() < 520, torch.cos(0.3 * time), torch.randn_like(time))
    x = torch.stack([chord, brief])
    found, short, long = (Stationary(Mask(mask), frame=frame)(x[:, mask]) for frame in (None, 1024, 4096))
    for row, (better, worse) in enumerate([(long, short), (short, long)]):
        ours, best, worst = (error_db(each[row, ~mask], x[row, ~mask]) for each in (found, better, worse))
        assert best < worst - 6
        assert ours < worst - 6


@pytest.mark.parametrize("start", [0, 30, 1460])
def test_a_gap_at_the_end_of_a_long_series_is_filled(start):
    x = tones(1500)
    mask = with_gap(1500, start, 40)
    assert error_db(Stationary(Mask(mask))(x[mask])[~mask], x[~mask]) < -30


def test_gaps_in_recorded_speech_are_filled(data_folder):
    from scipy.io import wavfile

    sound = torch.from_numpy(wavfile.read(data_folder / "speech" / "Rear_Left.wav")[1] / 2**15)
    pieces = sound.unfold(0, 5240, 1000)
    x = pieces[pieces[:, 2500:2740].norm(dim=-1).topk(4).indices]
    mask = with_gap(5240, 2500, 240)
    assert error_db(Stationary(Mask(mask))(x[:, mask])[:, ~mask], x[:, ~mask]) < -15


def test_far_inside_a_long_gap_the_variance_is_the_signals_power():
    x = tones(600)
    mask = with_gap(600, 200, 200)
    result = Stationary(Mask(mask), frame=32).solve(x[mask])
    assert result.x[300] == 0
    assert torch.isclose(result.variance[300], x[mask].square().mean())


def test_a_long_series_is_denoised_if_its_noise_is_given():
    x = tones(300, count=1)
    mask = with_gap(300, 10, 4)
    y = x[mask] + 0.2 * torch.randn(296)
    assert error_db(Stationary(Mask(mask), frame=64, noise_variance=0.04)(y), x) < error_db(y, x[mask]) - 3
