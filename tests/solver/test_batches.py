import copy
import pickle

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, ill_conditioned, matrix, measure, signals, small
from unfolded_bossamp.solver import loop

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)
STAGES = [{}, {"linear": "vamp", "tune": ("prior", "noise"), "damping": 0.3}, {"linear": "ep", "noise_variance": 1e-3}]


@pytest.mark.parametrize("options", STAGES)
@pytest.mark.parametrize("matrices", [(), (1, 1), (3,), (2, 1), (2, 3)])
def test_a_result_does_not_depend_on_the_rest_of_the_batch(matrices, options):
    A = matrix(*matrices, 48, 96)
    y, _ = measure(A, signals(2, 3, 96) * torch.tensor([[0.3], [1], [3]]))
    together = ub.BOSSAMP(A, PRIOR, GROUPS, **options).solve(y)
    assert len(together.iterations.unique()) > 1
    for index in np.ndindex(2, 3):
        alone = ub.BOSSAMP(A.expand(2, 3, -1, -1)[index], PRIOR, GROUPS, **options).solve(y[index])
        assert alone.iterations == together.iterations[index]
        assert_close(alone.x, together.x[index])
        assert_close(alone.variance, together.variance[index])


@pytest.mark.parametrize("matrices", [(3,), (4, 1), (4, 3)])
def test_joint_problems_stop_on_their_own_with_any_layout_of_matrices(matrices):
    A = matrix(*matrices, 32, 96)
    y, _ = measure(A, signals(4, 96, blocks=3))
    solver = ub.BOSSAMP(None, PRIOR, ub.Joint(GROUPS))
    together = solver.solve(y, A)
    assert together.iterations.shape == (4,)
    for index in range(4):
        assert_close(solver(y[index], A.expand(4, 3, -1, -1)[index]), together.x[index])


def test_each_problem_may_have_its_own_prior():
    A, _, y = small(3)
    density = torch.tensor([[0.1], [0.2], [0.3]], dtype=torch.float64)
    together = ub.BOSSAMP(A, ub.SparseGaussian(density), GROUPS)(y)
    for row in range(3):
        assert_close(ub.BOSSAMP(A, ub.SparseGaussian(density[row, 0]), GROUPS)(y[row]), together[row])


@pytest.mark.parametrize("tol", [0, 1e-4])
def test_chunks_and_spaced_syncs_change_nothing(tol, monkeypatch):
    A, _, y = small(7)
    whole = ub.BOSSAMP(A, PRIOR, GROUPS, tol=tol, max_iter=30).solve(y, history=True)
    monkeypatch.setattr(loop, "_CPU_CHUNK", 3 * 96)
    solver, sizes = ub.BOSSAMP(A, PRIOR, GROUPS, tol=tol, max_iter=30, check_every=4), []
    pieces = solver.solve(y, history=True)
    solver.layers[0].register_forward_hook(lambda layer, arguments, state: sizes.append(len(state.x)))
    solver(y)
    assert max(sizes) == 3
    for name in ("x", "support_probability", "iterations", "status", "history"):
        assert_close(getattr(pieces, name), getattr(whole, name))
    assert_close(whole.history[-1], whole.x)


def test_the_best_iterate_of_a_problem_that_diverges_late_is_its_last_sound_one():
    A, _, y = small()
    expected, net = ub.BOSSAMP(A, PRIOR, GROUPS, tol=0, max_iter=3)(y), ub.BOSSAMP(A, PRIOR, GROUPS).unfold(5, ())
    net.layers[3].register_forward_hook(lambda layer, arguments, state: state._replace(x=state.x * torch.nan))
    net.tol = 1e-9
    with pytest.warns(ub.ConvergenceWarning, match="5 of 5"):
        assert_close(net(y), expected)


def test_finished_problems_leave_the_batch():
    A, _, y = small(8)
    solver, sizes = ub.BOSSAMP(A, PRIOR, GROUPS), []
    solver.layers[0].register_forward_hook(lambda layer, arguments, state: sizes.append(len(state.x)))
    assert int(solver.solve(y).iterations.sum()) == sum(sizes)


def test_a_layer_runs_by_hand():
    A, _, y = small()
    solver = ub.BOSSAMP(A, PRIOR, GROUPS)
    state, problem = solver.start(y)
    for expected in solver.solve(y, history=True).history[:3]:
        state = solver.layers[0](state, problem)
        assert_close(state.x, expected)


@pytest.mark.parametrize("options", [{}, {"linear": "vamp", "noise_variance": 1e-3}, STAGES[2]])
def test_the_scale_of_the_columns_does_not_matter(options):
    A, _, y = small()
    scale = torch.logspace(-4, 4, 96, dtype=torch.float64)
    scaled = ub.BOSSAMP(A * scale, ub.SparseGaussian(1 / 6, scale**-2), GROUPS, tol=0, max_iter=8, **options)
    assert_close(scaled(y) * scale, ub.BOSSAMP(A, PRIOR, GROUPS, tol=0, max_iter=8, **options)(y))


def test_a_diverging_problem_returns_its_best_iterate_and_leaves_the_others_alone():
    good, x = matrix(3, 48, 96), signals(3, 96)
    A = torch.stack([good[0], ill_conditioned(48, 96), good[2]])
    y, _ = measure(A, x)
    with pytest.warns(ub.ConvergenceWarning, match="1 of 3 problems diverged.*vamp") as caught:
        result = ub.BOSSAMP(A, PRIOR, GROUPS).solve(y, history=True)
    assert len(caught) == 1
    assert result.status.tolist() == [ub.Status.CONVERGED, ub.Status.DIVERGED, ub.Status.CONVERGED]
    misfits = (result.history[:, 1] @ A[1].T - y[1]).norm(dim=-1)
    assert (A[1] @ result.x[1] - y[1]).norm() <= min(misfits.min(), y[1].norm()) + 1e-9
    assert_close(result.x[::2], ub.BOSSAMP(good[::2], PRIOR, GROUPS)(y[::2]), atol=1e-13, rtol=0)


@pytest.mark.parametrize("options", STAGES)
def test_at_fixed_depth_a_nan_stays_in_its_problem(options):
    A, _, y = small()
    solver = ub.BOSSAMP(A, PRIOR, GROUPS, tol=0, max_iter=6, **options)
    clean = solver(y)
    y[1, 0] = torch.nan
    result = solver.solve(y)
    assert (result.status == ub.Status.DIVERGED).tolist() == [False, True, False, False, False]
    assert torch.equal(result.x[[0, 2, 3, 4]], clean[[0, 2, 3, 4]])


@pytest.mark.parametrize("options", STAGES)
def test_a_solver_is_an_ordinary_module(options):
    A, x, y = small()
    solver = ub.BOSSAMP(A, PRIOR, GROUPS, **options)
    before = copy.deepcopy(solver.state_dict())
    expected = solver(y)
    assert_close(solver.state_dict(), before, atol=0, rtol=0)
    assert_close(copy.deepcopy(solver)(y), expected)
    assert_close(pickle.loads(pickle.dumps(solver))(y), expected)
    other = ub.BOSSAMP(matrix(48, 96), ub.SparseGaussian(0.5, 3.0, 1.0), GROUPS, **options)
    other.load_state_dict(solver.state_dict())
    assert error_db(other(y), x) == pytest.approx(error_db(expected, x), abs=0.05)
    with pytest.raises(AttributeError, match="Make a new solver"):
        solver.prior = ub.SparseBinary(0.1)
    assert solver.float()(y.float()).dtype == torch.float32
    assert A.dtype == PRIOR.density.dtype == torch.float64


def test_a_complex_operator_keeps_its_imaginary_part_when_its_precision_changes():
    A, _, y = small(dtype=torch.complex128)
    solver = ub.BOSSAMP(A, PRIOR, GROUPS, tol=0, max_iter=5)
    expected = solver(y)
    assert_close(solver.to(torch.float32)(y.to(torch.complex64)), expected.to(torch.complex64), atol=1e-4, rtol=0)


def test_a_users_own_part_is_not_run_in_inference_mode():
    modes = []

    class Watching(ub.Groups):
        def group_update(self, evidence, prior_l_value):
            modes.append(torch.is_inference_mode_enabled())
            return super().group_update(evidence, prior_l_value)

    A, _, y = small()
    results = ub.recover(A, y, groups=Watching(4)), ub.recover(A, y, groups=4)
    assert modes
    assert not any(modes)
    assert not any(result.x.is_inference() or result.prior["weights"].is_inference() for result in results)
