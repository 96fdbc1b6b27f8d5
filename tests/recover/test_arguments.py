"""No argument is ignored in silence, and no mode of the caller's changes a result."""

import contextlib
import inspect
import threading
import warnings
from unittest import mock

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, measure, signals, small
from unfolded_bossamp.operators import Mask
from unfolded_bossamp.recover import methods
from unfolded_bossamp.recover.arguments import Options
from unfolded_bossamp.recover.methods import sparse
from unfolded_bossamp.utilities import limits

FLOAT = torch.float32
RAMP = torch.linspace(0, 1, 12).outer(torch.linspace(1, 2, 16))


def inpainting(**options):
    mask = torch.rand(RAMP.shape, generator=torch.Generator().manual_seed(0)) < 0.6
    return ub.recover(Mask(mask), RAMP[mask], prior="picture", **options)


class Shrinking(torch.nn.Module):
    def forward(self, u, noise):
        return torch.nn.functional.softshrink(u / noise.sqrt(), 1.5) * noise.sqrt()


def test_the_options_have_the_defaults_of_recover():
    parameters = inspect.signature(ub.recover).parameters
    assert vars(Options()) == {name: parameters[name].default for name in vars(Options())}


@pytest.mark.parametrize("options", [{"tol": 1e-2}, {"linear": "vamp"}])
def test_a_picture_warns_of_what_it_cannot_use(options):
    with pytest.warns(UserWarning, match=f"{next(iter(options))} had no effect") as caught:
        inpainting(check=False, **options)
    assert caught[0].filename == __file__


def test_a_picture_keeps_to_max_iter_and_counts_as_converged():
    result = inpainting(max_iter=2)
    assert (result.iterations, result.converged, result.image.shape) == (2, True, RAMP.shape)
    assert torch.equal(result.image.flatten(), result.x)


@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"adapt": True}, "adapt had no effect"),
        ({"prior": Shrinking(), "joint": True}, "joint had no effect"),
        ({"prior": ub.SparseNonnegative(0.1), "linear": "sbl"}, "SparseNonnegative is not used"),
    ],
)
def test_other_methods_warn_too(options, message):
    A, _, y = small(2, FLOAT)
    with pytest.warns(UserWarning, match=message):
        ub.recover(A, y, max_iter=5, **options)


def test_a_new_method_is_one_line_of_the_table(monkeypatch):
    class Mine(sparse.Sparse):
        name = "mine"

        def __init__(self, problem, options):
            super().__init__(problem, Options())
            self.uses = {"prior"}

    monkeypatch.setitem(methods.BY_PRIOR, "mine", Mine)
    A, x, y = small()
    with pytest.warns(UserWarning, match="groups had no effect, since mine"):
        result = ub.recover(A, y, prior="mine", groups=4)
    assert result.trusted.all()
    assert error_db(result.x, x) < -25


@pytest.mark.parametrize("stage", [ub.stages.VAMP(), ub.stages.SBL(select=False)])
def test_a_stage_may_be_an_object(stage):
    A, x, y = small()
    result = ub.recover(A, y, groups=4, linear=stage)
    assert (result.linear, type(result.solver.first_layer.linear)) == (stage.name, type(stage))
    assert error_db(result.x, x) < -20


def test_annealing_needs_no_noise_to_be_told():
    A, x = matrix(150, 100), signals(3, 100, size=1, active=8)
    y, noise = measure(A, x, 25)
    result = ub.recover(A, y, linear="annealed", prior=ub.SparseGaussian(0.08))
    assert_close(result.noise_variance, noise, rtol=0.6, atol=0)
    assert error_db(result.x, x) < -25


def test_without_the_check_there_is_one_solve():
    A, _, y = small()
    solve = ub.BOSSAMP.solve_quietly
    with mock.patch.object(ub.BOSSAMP, "solve_quietly", autospec=True, side_effect=solve) as counted:
        result = ub.recover(A, y, groups=4, check=False)
    assert (counted.call_count, result.trusted) == (1, None)
    assert torch.equal(result.x, ub.recover(A, y, groups=4).x)


def test_a_huge_max_iter_only_means_no_limit():
    A, _, y = small()
    assert torch.equal(ub.recover(A, y, groups=4, max_iter=10**10).x, ub.recover(A, y, groups=4).x)
    with pytest.raises(ValueError, match="With tol=0, max_iter is 10,000,000,000"):
        ub.BOSSAMP(A, ub.SparseGaussian(0.1), max_iter=10**10, tol=0)


def smooth_signals():
    torch.manual_seed(0)
    A, x = matrix(24, 64, dtype=FLOAT), torch.randn(12, 64).cumsum(-1).cumsum(-1)
    return A, x @ A.T


@pytest.mark.parametrize("mode", [torch.inference_mode, lambda: torch.autocast("cpu", torch.bfloat16)])
@pytest.mark.parametrize("name", ["amp", "adapting", "learn"])
@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
def test_the_callers_modes_change_no_result(name, mode, monkeypatch):
    monkeypatch.setattr(methods.picture, "_ADAPTING_STEPS", 2)
    monkeypatch.setattr(methods.learned, "_rates", lambda *_: [0.01] * 3)
    monkeypatch.setattr(methods.learned, "_TRIAL_ITERATIONS", 2)
    monkeypatch.setattr(methods.learned, "_REFRESHING_STEPS", 2)
    monkeypatch.setattr(methods.learned._Contest, "lead_of", lambda *_: 1.0)
    monkeypatch.setattr(methods.learned, "_takes_bases", lambda *_: False)
    mask, (A, y) = torch.rand(RAMP.shape) < 0.6, smooth_signals()
    wide = matrix(120, 200, dtype=FLOAT)
    wide_y = measure(wide, signals(200, dtype=FLOAT))[0]
    results = []
    for context in (contextlib.nullcontext, mode):
        with context():
            if name == "amp":
                results.append(ub.recover(wide.clone(), wide_y.clone()))
            elif name == "learn":
                results.append(ub.recover(A.clone(), y.clone(), prior="learn", max_iter=8))
            else:
                operator = Mask(mask.clone())
                results.append(
                    ub.recover(operator, RAMP[mask], prior="picture", adapt=True, max_iter=2, progress=False)
                )
    assert_close(*((result.x, result.variance) for result in results))


def test_two_threads_leave_the_warning_filters_alone():
    A, _, y = small()
    ub.recover(A, y, groups=4)  # Whatever is imported on the way may add filters of its own.
    before, meeting, solve = list(warnings.filters), threading.Barrier(2, timeout=30), ub.BOSSAMP._run
    seen = []

    def overlapping(*arguments, **options):
        meeting.wait()
        seen.append(list(warnings.filters))
        return solve(*arguments, **options)

    with mock.patch.object(ub.BOSSAMP, "_run", overlapping):
        threads = [threading.Thread(target=ub.recover, args=(A, y), kwargs={"groups": 4}) for _ in range(2)]
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join()
    assert len(seen) >= 4
    assert all(filters == before for filters in [*seen, warnings.filters])


def test_work_on_a_gpu_is_held_against_its_own_memory(monkeypatch):
    monkeypatch.delenv("BOSSAMP_MEMORY_GB", raising=False)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: mock.Mock(total_memory=10**8))
    limits.require_memory(2 * 10**8, "This", "", torch.device("cpu"))
    with pytest.raises(ValueError, match="over the limit of 0.1 GB"):
        limits.require_memory(2 * 10**8, "This", "", torch.device("cuda"))


def test_groups_that_the_winning_prior_cannot_use_are_warned_of(monkeypatch):
    monkeypatch.setattr(methods.learned, "_learn", lambda *_, **__: None)
    A, x = matrix(48, 128, dtype=FLOAT), torch.cos(0.71 * torch.arange(128) + torch.rand(2, 1))
    with pytest.warns(UserWarning, match="groups had no effect, since the spectrum prior") as caught:
        ub.recover(A, measure(A, x, 40)[0], prior="learn", groups=4, check=False)
    assert caught[0].filename == __file__


def test_a_new_stage_is_one_line_of_the_table(monkeypatch):
    class Mine(ub.stages.VAMP):
        name = "mine"
        usual_damping = 0.25

    monkeypatch.setitem(ub.stages.BY_NAME, "mine", Mine)
    A, x, y = small()
    result = ub.recover(A, y, groups=4, linear="mine")
    assert (result.linear, result.solver.first_layer.damping, result.trusted.all()) == ("mine", 0.25, True)
    assert error_db(result.x, x) < -25
