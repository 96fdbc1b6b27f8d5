"""Noise that is told too low, half precision, and products that are rounded as TF32 rounds them."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_bossamp as ub
from tests.problems import error_db, matrix, signals, small
from tests.strict_device import DEVICE, StrictDevice

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)


def understated(linear, dtype):
    A, x = matrix(64, 128, dtype=dtype), signals(4, 128, size=1, active=12, dtype=dtype)
    x = x + 1e-3 * torch.randn_like(x)
    return ub.BOSSAMP(A, ub.SparseGaussian(0.1), linear=linear, noise_variance=1e-8, tol=0, max_iter=50), x, x @ A.T


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("linear", ["vamp", "ep"])
def test_with_understated_noise_it_settles(linear, dtype):
    solver, x, y = understated(linear, dtype)
    assert max(error_db(iterate, x) for iterate in solver.solve(y, history=True).history[25:]) < -30


@pytest.mark.parametrize("linear", ["vamp", "ep"])
def test_understated_noise_takes_no_sync_and_no_float64(linear):
    solver, x, y = understated(linear, torch.float32)
    with StrictDevice() as device:
        solver.to(DEVICE)
        device.waits.clear()
        estimate = solver(y.to(DEVICE))
    assert device.waits == []
    assert error_db(estimate, x) < -30


@pytest.mark.parametrize("linear", ["amp", "vamp"])
@pytest.mark.parametrize("variance", [1e-8, 1e6])
def test_half_keeps_variances_beyond_its_range(variance, linear):
    A, x, y = small(dtype=torch.float32)
    prior = ub.SparseGaussian(1 / 6, variance)
    solver = ub.BOSSAMP(A, prior, GROUPS, linear=linear, noise_variance=3e-4 * variance).half()
    assert (float(solver.prior.variance), float(solver.noise_variance)) == pytest.approx((variance, 3e-4 * variance))
    assert error_db(solver((y * variance**0.5).half()).float(), x * variance**0.5) < -25


def ten_bits(values):
    return ((values.contiguous().view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


class Rounding(ub.operators.Operator):
    def __init__(self, A):
        super().__init__(A.shape)
        self.register_buffer("A", ten_bits(A))

    def forward(self, x):
        return ten_bits(x) @ self.A.T

    def adjoint(self, y):
        return ten_bits(y) @ self.A


class TF32(TorchDispatchMode):
    """Under inference mode, the composite products arrive here whole."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        if name in ("mm", "bmm", "matmul", "addmm", "addmm_") and args[-1].dtype == torch.float32:
            args = (*args[:-2], *map(ten_bits, args[-2:]))
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("everywhere", [False, True])
@pytest.mark.parametrize("way", ["amp", "vamp", "recover"])
def test_problems_converge_under_tf32(way, everywhere):
    A, x, y = small(dtype=torch.float32)
    operator = A if everywhere else Rounding(A)
    with TF32() if everywhere else torch.no_grad():
        if way == "recover":
            result = ub.recover(operator, y, groups=4)
        else:
            result = ub.BOSSAMP(operator, PRIOR, GROUPS, linear=way, noise_variance=3e-4).solve(y)
    assert result.converged.all()
    assert result.iterations.max() < 50
    assert error_db(result.x, x) < -28


def test_second_derivatives_are_finite_where_y_is_zero():
    A, _, y = small()
    y = y.index_fill(0, torch.tensor(0), 0).requires_grad_()
    net = ub.BOSSAMP(A, ub.SparseGaussian(0.1)).unfold(3)
    (slope,) = torch.autograd.grad((net(y) - 1).square().sum(), y, create_graph=True)
    assert torch.autograd.grad(slope.square().sum(), y)[0].isfinite().all()
