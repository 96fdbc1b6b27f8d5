"""What the two witnesses see, and what a doubt says."""

import numpy as np
import pytest
import torch
from scipy.linalg import toeplitz
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, lorenz, matrix, measure, signals, small
from unfolded_bossamp.operators import Dense, Mask, MaskedFourier, SubsampledDCT
from unfolded_bossamp.recover import calibration, diagnosis
from unfolded_bossamp.recover.arguments import Options
from unfolded_bossamp.recover.diagnosis import sees_evenly
from unfolded_bossamp.recover.methods import Method
from unfolded_bossamp.recover.problem import InverseProblem
from unfolded_bossamp.recover.verdict import checked

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")


def tones(count, n=256, each=5):
    frequencies, phases = 0.4 * torch.rand(count, each, 1).double(), torch.rand(count, each, 1).double()
    return torch.cos(2 * torch.pi * (frequencies * torch.arange(n) + phases)).sum(1)


def test_the_error_in_a_gap_is_doubted_and_shown_where_it_lies():
    x, mask = tones(6, each=12), (torch.arange(256) - 128).abs() > 40
    result = ub.recover(Mask(mask), x[:, mask], basis="dct", max_iter=60)
    assert result.trusted.sum() <= 1  # Tones that cancel outside the gap leave no trace in an answer.
    assert "miss part of the signal" in result.notes[-1]
    assert 1 / 3 < (result.x - x).square().sum() / result.variance.sum() < 3
    assert result.variance[:, ~mask].mean() > 20 * result.variance[:, mask].mean()


def test_a_deconvolution_knows_its_error():
    lag = (0.1 * torch.pi * (torch.arange(100)[:, None] - torch.arange(100)).double()).square()
    A, x = (1 - 2 * lag) * (-lag).exp(), signals(8, 100, size=1, active=15)
    result = ub.recover(A, measure(A, x, 20)[0], linear="vamp", max_iter=60)
    assert 1 / 3 < (result.x - x).square().sum() / result.variance.sum() < 3


def test_clean_tones_are_not_told_to_expect_outliers():
    x, mask = tones(4, 400), torch.rand(400) < 0.5
    assert "Outliers" not in str(ub.recover(Mask(mask), x[:, mask], basis="dct", max_iter=60))


def test_a_weak_signal_is_not_called_noise():
    A, x = matrix(100, 300), signals(40, 300, size=1, active=3, blocks=None)[:1] * torch.randn(40, 1)
    y = x @ A.T
    result = ub.recover(A, y + 3 * y.std() * torch.randn_like(y), joint=True)
    assert "y is noise" not in str(result)
    assert result.support_probability[0, x[0].abs().argmax()] > 0.5


class Sure(Method):
    """A method that is sure of whatever `estimate` gives."""

    def __init__(self, problem, estimate):
        super().__init__(problem, Options())
        self.estimate = estimate

    def again(self, problem):
        x = self.estimate(problem)
        status = torch.zeros(x.shape[:-1], dtype=torch.long)
        tiny = torch.full_like(x.real, 1e-9)
        return ub.Result(x=x, variance=tiny, support_probability=tiny, iterations=status, status=status)

    def checked(self):
        return checked(self, self.again(self.problem), self.problem)[0]


class Staying(Sure):
    def moved(self, result, generator):
        return result.x


def test_an_answer_that_changes_with_the_rows_is_doubted_although_both_fit():
    A = matrix(60, 30)
    A = torch.cat([A, A], 1)
    x = torch.cat([torch.randn(30), torch.zeros(30)]).double()
    problem = InverseProblem(Dense(A), A @ x)
    steady, fickle = (lambda other: x), (lambda other: x if other.y.shape[-1] == 60 else x.roll(30))
    trusted = [Staying(problem, solve).checked().trusted for solve in (steady, fickle)]
    assert trusted == [True, False]


def test_an_answer_behind_the_linear_one_is_doubted_however_small_its_error():
    x = torch.cos(2 * torch.pi * (3 * torch.arange(128) / 128 + 0.1)).double() + 0j
    operator = MaskedFourier(torch.fft.fftfreq(128).abs() < 0.3)
    problem = InverseProblem(operator, operator(x), grid=(128,))

    ripple = 0.05 * torch.cos(2 * torch.pi * 47 * torch.arange(128) / 128)

    def rippled(other):
        """Zero filling, and a pattern that no row sees."""
        return other.operator.adjoint(other.y) + ripple

    report = Sure(problem, rippled).checked()
    assert error_db(rippled(problem), x) < -20
    assert not report.trusted


def test_a_problems_check_does_not_depend_on_its_batch():
    x, mask = tones(3), torch.rand(256) < 0.4
    together, alone = (ub.recover(Mask(mask), y, basis="dct", max_iter=30) for y in (x[:, mask], x[1, mask]))
    assert_close((together.x[1], together.variance[1]), (alone.x, alone.variance))


def test_held_out_rows_choose_sbl_for_paths_off_the_grid():
    carriers, delays = torch.arange(128), 30 * torch.rand(3, 3, 1).double()
    x = (torch.randn(3, 3, 1, dtype=torch.complex128) * torch.exp(-2j * torch.pi * delays * carriers / 128)).sum(1)
    basis = torch.exp(-2j * torch.pi * carriers.double().outer(torch.arange(128) / 4) / 128)
    operator = Mask(torch.randperm(128) < 30)
    result = ub.recover(operator, measure(operator, x)[0], basis=basis, check=False)
    assert (result.linear, "Held-out measurements chose" in result.notes[1]) == ("sbl", True)
    assert error_db(result.x, x) < -27


def test_a_tall_library_of_alike_columns_gives_the_true_terms():
    library, slopes, terms = lorenz()
    result = ub.recover(library, slopes)
    assert np.array_equal(result.x != 0, terms != 0)
    assert error_db(result.x, terms) < -50


def test_pruning_drops_the_terms_that_only_fit_an_error_of_the_model():
    library, slopes, terms = lorenz(finite_differences=True)
    result = ub.recover(library, slopes)
    assert np.count_nonzero(result.x) > 20
    assert np.array_equal(result.pruned() != 0, terms != 0)


def test_a_square_coherent_matrix_stays_with_the_quick_stage():
    A = torch.from_numpy(toeplitz(0.95 ** np.arange(220), np.zeros(220)))
    x = signals(2, 220, size=1, active=6).abs() + 0.0
    result = ub.recover(A, x @ A.T + 0.03 * torch.randn(2, 220))
    assert (result.linear, "EP" in str(result)) == ("vamp", False)
    assert error_db(result.x, x) < -18


def test_the_variance_of_rotated_blocks_is_in_the_blocks_own_axes():
    A, _, _ = small()
    x = torch.tensor([[3.0], [2.0], [0.5]]).double() * signals(96)
    y = x @ A.T + 1e-2 * torch.randn(3, 48)
    axes = torch.linalg.qr(torch.randn(3, 3).double()).Q
    noise = torch.tensor([1e-2, 1e-3, 1e-4]).double()
    options = {"linear": "vamp", "max_iter": 5, "tol": 0}
    prior = ub.SparseGaussian(0.2)
    rotated = ub.BOSSAMP(A, prior, ub.Joint(), decorrelate=axes, noise_variance=noise, **options).solve(y)
    by_hand = ub.BOSSAMP(A, prior, ub.Joint(), noise_variance=axes.T.square() @ noise, **options).solve(axes.T @ y)
    assert_close((rotated.x, rotated.variance), (axes @ by_hand.x, axes.square() @ by_hand.variance))


def test_a_mask_that_misses_every_test_wave_alike_does_not_see_evenly():
    waves = diagnosis._waves((1024,), 16, 1024)
    is_free = torch.fft.fft(waves).abs().amax(0) < 1
    leaky = torch.fft.fft(torch.eye(1024), norm="ortho")[is_free] + 1e-3 * torch.randn(int(is_free.sum()), 1024) / 32
    assert not sees_evenly(InverseProblem(Dense(leaky), leaky[:, 0]), is_spiky=False)


def test_random_frequencies_see_spikes_evenly_but_a_lost_band_does_not():
    n = 2**14
    masks = (torch.randperm(n)[: n // 4], torch.randperm(n // 2)[: n // 4])
    problems = [InverseProblem(SubsampledDCT(n, rows=rows), torch.zeros(n // 4)) for rows in masks]
    assert [sees_evenly(problem, is_spiky=True) for problem in problems] == [True, False]
    assert not sees_evenly(problems[0], is_spiky=False)


def test_nearly_dependent_columns_show_in_the_variance():
    """The monomials of one decaying trajectory are exponentials, of which any six pass for any other."""
    times, rates = torch.linspace(0, 5, 200).double(), 0.3 + 4 * torch.rand(40).double()
    A, x = (-times.outer(rates)).exp(), signals(12, 40, size=1, active=3)
    result = ub.recover(A, measure(A, x, 50)[0])
    errors = (result.x - x).square().sum(-1)
    is_wrong = errors > 0.2 * x.square().sum(-1)
    assert is_wrong.sum() >= 6
    assert result.trusted[is_wrong].sum() <= 1
    assert (errors / result.variance.sum(-1))[is_wrong].median() < 5


def test_pruning_drops_large_terms_that_cancel():
    library, slopes, terms = lorenz(finite_differences=True, degree=5, step=0.01)
    assert np.array_equal(ub.recover(library, slopes, check=False).pruned() != 0, terms != 0)


@pytest.mark.parametrize("noise", [1e-4, 25.0])
def test_the_bootstrap_measures_with_the_noise_that_the_answer_has(noise):
    problem = InverseProblem(Dense(torch.eye(4000)), torch.randn(4000), torch.tensor([noise]))
    method = Staying(problem, lambda other: other.y)
    errors = calibration._one_draw(method, method.again(problem), problem.noise, torch.Generator().manual_seed(0))
    assert float(errors.measured) == pytest.approx(noise, rel=0.1)


def test_an_operators_own_misfit_is_a_doubt_with_its_cause():
    class Skewed(Dense):
        def misfits(self, y, x):
            return ["It is skewed."]

    A, _, y = small()
    with pytest.warns(ub.ConvergenceWarning, match="It is skewed. Do not trust 5 of 5"):
        assert not ub.recover(Skewed(A), y, groups=4).trusted.any()


@pytest.mark.parametrize("whole", [True, False])
def test_pools_that_fit_badly_are_not_taken_for_a_converter(whole):
    A = (torch.rand(60, 120) < 0.1).double()
    x = (torch.randint(2, (4, 120)) if whole else torch.rand(4, 120)) * (torch.rand(120) < (0.4 if whole else 0.03))
    notes = str(ub.recover(A, x.double() @ A.T, joint=True, nonnegative=True, max_iter=8))
    assert ("Quantized" in notes, "Clipped" in notes) == (False, False)


def test_a_converter_behind_pools_is_still_seen():
    A = (torch.rand(200, 300) < 0.5).double()
    y = (signals(2, 300).abs() @ A.T / 0.7).round() * 0.7
    assert "Quantized" in str(ub.recover(A, y, max_iter=20, check=False))


def test_a_limit_that_another_vector_passes_is_not_suggested():
    A, x = matrix(200, 300), signals(3, 300, active=12)
    y = measure(A, x)[0].clamp(min=-0.3)
    assert "Clipped(-0.3, None)" in str(ub.recover(A, y, max_iter=20, check=False))
    y[0] = measure(A, x[0])[0]
    assert "Clipped" not in str(ub.recover(A, y, max_iter=20, check=False))


def test_an_answer_in_half_precision_can_be_pruned():
    A, x = matrix(60, 40), signals(2, 40, size=1, active=3).sign()
    pruned = ub.recover(A.half(), measure(A, x)[0].half()).pruned()
    assert (pruned.dtype, torch.equal(pruned != 0, x != 0)) == (torch.float16, True)
