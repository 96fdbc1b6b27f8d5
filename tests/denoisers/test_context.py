import copy
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals
from unfolded_bossamp.recover.methods import learned as learning

FLOAT = torch.float32


def shaken(context):
    """With weights that use every feature."""
    context.take(context.weights + 0.1 * torch.randn_like(context.weights))
    return context.double()


def waves(count, n=96):
    """Smooth, and sparse in nothing."""
    spectrum = torch.randn(count, n // 2 + 1, dtype=torch.complex64) * torch.exp(-torch.arange(n // 2 + 1) / 3)
    return torch.fft.irfft(spectrum, n) * n**0.5


CONTEXTS = {
    "line": (lambda: ub.Context(40), (40,)),
    "two entries": (lambda: ub.Context(2), (2,)),
    "plane": (lambda: ub.Context((5, 12)), (60,)),
    "flat plane": (lambda: ub.Context((1, 9)), (9,)),
    "volume": (lambda: ub.Context((2, 4, 5)), (40,)),
    "blocks": (lambda: ub.Context(12, channels=3), (3, 12)),
    "gray": (lambda: ub.Context.picture((7, 20)), (140,)),
}


@pytest.mark.parametrize("name", CONTEXTS)
def test_the_jacobians_diagonal_is_the_variance_over_the_noise_everywhere(name):
    make, shape = CONTEXTS[name]
    context, u = shaken(make()), torch.randn(shape, dtype=torch.float64)
    noise = 0.2 + torch.rand(shape, dtype=torch.float64)
    slopes = torch.func.jacrev(lambda u: context(u, noise))(u).reshape(u.numel(), -1).diagonal()
    assert_close(slopes, (context.denoise(u, noise).variance / noise).flatten())


@pytest.mark.parametrize("make", [lambda: ub.Context(30, is_complex=True), lambda: ub.Context.picture((5, 6))])
def test_so_is_the_mean_slope_of_a_complex_entrys_parts(make):
    context, parts = shaken(make()), torch.randn(30, 2, dtype=torch.float64)
    jacobian = torch.func.jacrev(lambda p: torch.view_as_real(context(torch.complex(p[:, 0], p[:, 1]), 0.5)))(parts)
    slopes = jacobian.reshape(60, 60).diagonal().reshape(30, 2).mean(1)
    assert_close(slopes, context.denoise(torch.view_as_complex(parts), 0.5).variance / 0.5)


@pytest.mark.parametrize("shape", [(5, 6, 3), (3, 5, 6)])
def test_in_color_the_slopes_have_the_right_sum_at_each_pixel(shape):
    context, u = shaken(ub.Context.picture(shape)), torch.randn(90, dtype=torch.float64)
    slopes = torch.func.jacrev(lambda u: context(u, 0.5))(u).diagonal()
    assert_close(*(v.reshape(shape).sum(shape.index(3)) for v in (slopes, context.denoise(u, 0.5).variance / 0.5)))


def test_fitted_to_examples_it_is_calibrated_in_any_unit_and_repeatable():
    examples, x, state = 1e-6 * waves(200), 1e-6 * waves(50), torch.get_rng_state()
    context = ub.Context.fit(examples.numpy(), steps=150)
    assert torch.equal(torch.get_rng_state(), state)
    noise = x.square().mean() / 10
    posterior = context.denoise(x + noise.sqrt() * torch.randn_like(x), noise)
    assert error_db(posterior.mean, x) < -14
    assert 0.7 < (posterior.mean - x).square().sum() / posterior.variance.sum() < 1.4
    assert torch.equal(*(ub.Context.fit(examples, steps=3).weights for _ in range(2)))


def test_examples_may_be_flat_pictures_or_a_matlab_stack():
    pictures = torch.randn(7, 4, 6)
    expected = ub.Context.fit(pictures, steps=2)
    assert (expected.shape, expected.channels) == ((4, 6), 1)
    for given in (pictures.flatten(1), pictures.permute(1, 2, 0)):
        assert torch.equal(ub.Context.fit(given, (4, 6), steps=2).weights, expected.weights)
    assert ub.Context.fit(pictures, joint=True, steps=2).channels == 4


def learn_against_the_mixture(*arguments, **options):
    """The waves are smooth and stationary, so a DCT or the spectrum prior would take the context's place."""
    with mock.patch.object(learning, "_LEAST_SIDE_FOR_A_BASIS", 1000):
        return ub.recover(*arguments, prior="learn", **options)


@pytest.fixture(scope="module")
def learned():
    torch.manual_seed(0)
    A, x = matrix(32, 96, dtype=FLOAT), waves(60)
    y = measure(A, x, 40)[0]
    return A, x, y, learn_against_the_mixture(A.double().numpy(), y.double().numpy())


def test_a_prior_learned_from_measurements_alone_recovers_what_is_not_sparse(learned):
    _, x, _, result = learned
    assert error_db(result.x, x) < -20
    assert isinstance(result.x, np.ndarray)
    assert result.x.dtype == np.float64
    assert "learned from all 60 vectors" in result.notes[0]
    assert result.trusted.mean() > 0.9
    assert 0.5 < np.square(result.x - x.numpy()).sum() / result.variance.sum() < 2


def test_its_solver_serves_new_measurements_without_learning_and_is_saved(learned, tmp_path):
    A, x, solver = learned[0], waves(20), learned[3].solver
    y, before = measure(A, x, 40)[0], copy.deepcopy(solver.state_dict())
    assert error_db(solver(y), x) < -17
    assert_close(solver.state_dict(), before, atol=0, rtol=0)
    ub.save(solver.unfold(3), tmp_path / "model.safetensors")
    assert_close(ub.load(tmp_path / "model.safetensors")(y), solver.unfold(3)(y), atol=0, rtol=0)


def test_that_solver_still_knows_the_strong_noise_that_a_solve_starts_from(learned):
    context, x = learned[3].solver.prior, waves(50).double()
    noise = x.square().mean()
    posterior = context.denoise(x + noise.sqrt() * torch.randn_like(x), noise)
    assert error_db(posterior.mean, x) < -6
    assert 0.6 < (posterior.mean - x).square().sum() / posterior.variance.sum() < 1.6


@pytest.mark.parametrize("noise", [1e-3, 1e6])
def test_a_context_answers_silence_with_zeros(noise):
    solver = ub.BOSSAMP(torch.randn(30, 64), ub.Context(64), linear="vamp", noise_variance=noise, max_iter=5, tol=0)
    assert not solver(torch.zeros(30)).any()


def test_one_short_signal_gets_the_answer_of_plain_recover_every_time(capsys):
    A, x = matrix(100, 200, dtype=FLOAT), signals(200, size=1, active=20, dtype=FLOAT)
    y, state = measure(A, x)[0], torch.get_rng_state()
    result = ub.recover(A, y, prior="learn", progress=True)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(result.x, ub.recover(A, y).x)
    assert "did not beat the tuned mixture" in result.notes[0]
    assert "Learning a prior: 11 of 44" in capsys.readouterr().err


def test_complex_blocks_are_learned_together_and_a_large_batch_from_a_sample(monkeypatch):
    monkeypatch.setattr(learning, "_MOST_ENTRIES", 12 * 2 * 96)
    A, x = matrix(36, 96, dtype=torch.complex64), torch.complex(waves(40), waves(40)).reshape(20, 2, 96)
    result = learn_against_the_mixture(A, measure(A, x, 40)[0], joint=True)
    assert "24 of the 40 vectors" in result.notes[0]
    assert error_db(result.x, x) < -18


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ub.BOSSAMP(torch.eye(6), ub.Context(5)), "5 entries, but the signal has 6"),
        (lambda: ub.BOSSAMP(torch.eye(6), ub.Context(6, 3))(torch.ones(2, 6)), "3 blocks"),
        (lambda: ub.BOSSAMP(torch.eye(6), ub.Context.picture())(torch.ones(6)), "shape"),
        (lambda: ub.Context.fit(torch.ones(4, 7), (2, 3)), "no batch"),
        (lambda: ub.recover(torch.eye(6), torch.ones(6), prior="lern"), "Did you mean 'learn'"),
        (lambda: ub.recover(torch.eye(6), torch.ones(6), prior="picture"), "shape"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_where_the_spectrum_prior_wins_the_solver_can_still_be_unfolded(tmp_path):
    x = torch.cos(torch.rand(4, 3, 1) * 3 * torch.arange(128)).sum(1)
    mask = torch.rand(128) < 0.5
    result = ub.recover(ub.operators.Mask(mask), x[:, mask], prior="learn", check=False)
    assert "did not beat the spectrum prior" in result.notes[0]
    assert error_db(result.x, x) < -25
    assert result.solver.unfold(2)(x[:, mask]).shape == x.shape
    ub.save(result.solver, tmp_path / "model.safetensors")
    loaded = ub.load(tmp_path / "model.safetensors")
    assert_close(loaded(x[:, mask]), result.x, atol=1e-3, rtol=0)
    assert_close(loaded.unfold(2)(x[:, mask]), result.solver.unfold(2)(x[:, mask]))
