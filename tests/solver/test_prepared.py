import gc
import weakref

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, small

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)


def solver_for(A, linear="vamp", **options):
    return ub.BOSSAMP(A, PRIOR, GROUPS, linear=linear, noise_variance=1e-3, tol=0, max_iter=10, **options)


@pytest.fixture
def factorizations(monkeypatch):
    calls, svd = [], torch.linalg.svd
    monkeypatch.setattr(torch.linalg, "svd", lambda *a, **k: calls.append(1) or svd(*a, **k))
    return calls


def test_a_value_made_once_serves_every_call(factorizations):
    A, x, y = small()
    solver = solver_for(None, basis=torch.eye(96).double())
    ready = solver.prepare(A)
    assert max(error_db(solver(y, ready), x), error_db(solver.solve(y[:2], ready).x, x[:2])) < -25
    assert len(factorizations) == 1


def test_a_value_that_is_for_another_solver_or_type_is_made_anew():
    A, _, y = small()
    ready = solver_for(None, "ep").prepare(A.float())
    assert_close(solver_for(None)(y, ready), solver_for(A.float())(y))


@pytest.mark.parametrize("linear", ["amp", "vamp", "ep"])
@pytest.mark.parametrize("explicit", [False, True])
def test_a_frozen_matrix_is_followed_through_a_fused_optimizers_step(linear, explicit):
    A, _, y = small()
    solver = solver_for(A := torch.nn.Parameter(A), linear)
    A.requires_grad_(False)
    ready = solver.prepare(A) if explicit else None
    solver(y, ready)
    A.requires_grad_(True).square().sum().backward()
    torch.optim.Adam([A], 0.02, fused=True).step()
    A.requires_grad_(False)
    assert_close(solver(y, ready), solver_for(A.clone(), linear)(y))


def test_a_write_through_numpy_is_seen():
    (A, _, y), B = small(), matrix(48, 96)
    solver = solver_for(ub.operators.Dense(A))
    A.numpy()[:] = B.numpy()
    assert_close(solver(y), solver_for(B)(y))


def test_functions_that_close_over_a_parameter_are_followed_and_give_it_its_gradient():
    A, _, y = small()
    A = torch.nn.Parameter(A)
    solver = solver_for(ub.operators.FromFunctions(lambda x: x @ A.T, lambda y: y @ A, A.shape))
    with torch.no_grad():
        solver(y)
        A += 0.01 * torch.randn_like(A)
        assert_close(solver(y), solver_for(A)(y))
    assert_close(*(torch.autograd.grad(each(y).square().sum(), A) for each in (solver, solver_for(A))))


def test_a_solver_built_under_autocast_has_full_precision():
    A, x, y = small(dtype=torch.float32, snr_db=80)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        solver = ub.BOSSAMP(A, PRIOR, GROUPS, linear="vamp", noise_variance=3e-9)
    assert error_db(solver(y), x) < -70


@pytest.mark.parametrize(
    "use",
    [
        lambda A, y, solver: solver(y, A),
        lambda A, y, solver: solver(y, solver.prepare(A)),
        lambda A, y, _: ub.recover(A, y, groups=4),
        lambda A, y, _: ub.recover(A, y, basis="dct", intercept=True, linear="vamp", max_iter=2),
        lambda A, y, _: ub.recover((lambda x: A.numpy().dot(x), lambda y: A.numpy().T.dot(y)), y, groups=4),
        lambda A, y, _: ub.baselines.GroupLasso(ub.operators.Dense(A), GROUPS)(y),
    ],
)
@pytest.mark.filterwarnings("ignore:Do not trust")
def test_a_matrix_is_freed_at_once_and_not_by_a_later_collection(use):
    (A, _, y), solver = small(1), solver_for(None)
    use(A, y, solver)  # Imports leave cycles of their own.
    held = weakref.ref(A := A.clone())
    gc.disable()
    try:
        use(A, y, solver)
        del A
        assert held() is None
    finally:
        gc.enable()


def test_a_hook_sees_the_operator_itself_in_every_iteration():
    A, _, y = small()
    solver, seen = solver_for(operator := ub.operators.Dense(A), "amp"), []
    operator.register_forward_hook(lambda module, *_: seen.append(module))
    solver(y)
    assert len(seen) >= 10
    assert all(module is operator for module in seen)
