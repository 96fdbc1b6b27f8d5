"""The native kernel gives what the plain layer gives, or steps aside."""

import copy
import gc
import os
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import EVERYTHING, PRIORS, STRUCTURES, nudged
from tests.problems import error_db, ill_conditioned, matrix, measure, signals, small
from unfolded_bossamp.solver import native

pytestmark = [
    pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning"),
    pytest.mark.skipif(
        not native.VARIANTS and not os.environ.get("BOSSAMP_NEEDS_KERNEL"), reason="no compiler has built the kernel"
    ),
]

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)
NATIVE_STRUCTURES = [name for name in STRUCTURES if "neighborhood" not in name]
FIELDS = ("x", "variance", "support_probability", "iterations", "status", "noise_variance", "prior")


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


def natively(solver, y):
    with mock.patch.object(ub.Layer, "forward", side_effect=AssertionError("The plain layer ran.")):
        return solver.solve(y)


def plainly(solver, y):
    with mock.patch.object(native, "VARIANTS", ()):
        return solver.solve(y)


def assert_same(result, expected, tolerance=1e-9):
    for name in FIELDS:
        assert_close(getattr(result, name), getattr(expected, name), atol=tolerance, rtol=tolerance)


def test_the_kernel_was_built():
    assert native.VARIANTS, "Install a C compiler, and then the package again."


@pytest.mark.parametrize("options", [{}, {"schedule": "immediate", "damping": 0.2}])
@pytest.mark.parametrize("structure", NATIVE_STRUCTURES)
@pytest.mark.parametrize("uniform", [True, False])
def test_it_equals_the_plain_layer_under_each_structure(uniform, structure, options):
    spread = 1 if uniform else torch.linspace(0.5, 2, 48)
    A = matrix(31, 48) * spread
    y, _ = measure(A, signals(5, 48, active=2, blocks=2))
    solver = ub.BOSSAMP(A, ub.SparseGaussian(0.1 * spread, 1 / spread), STRUCTURES[structure], max_iter=12, **options)
    assert_same(natively(solver, y), plainly(solver, y))


@pytest.mark.parametrize("prior", ["binary", "gaussian", "mixture", "centered"])
@pytest.mark.parametrize("structure", ["none", "labels", "joint overlapping"])
def test_a_trained_network_has_its_own_numbers_in_each_layer(prior, structure):
    A = matrix(31, 48)
    y, _ = measure(A, signals(2, 48, active=2, blocks=2, binary=prior == "binary"))
    net = nudged(ub.BOSSAMP(A, PRIORS[prior], STRUCTURES[structure]).unfold(5, EVERYTHING))
    assert_same(natively(net, y), plainly(net, y))


@pytest.mark.parametrize("structure", NATIVE_STRUCTURES)
@pytest.mark.parametrize(
    "options",
    [
        {"schedule": "immediate", "tune": ("prior", "noise"), "stop": "error"},
        {"damping": 0.3, "tune": "prior", "noise_variance": 0.01, "normalize": False},
        {"prior": PRIOR, "tune": "noise", "tol": 0},
    ],
)
def test_it_tunes_as_the_plain_layer(structure, options):
    A = matrix(40, 48) * torch.logspace(-0.3, 0.3, 48)
    y, _ = measure(A, signals(4, 48, active=2, blocks=2) / A.norm(dim=0))
    options = {"prior": PRIORS["centered"], "normalize": True, "max_iter": 30} | options
    solver = ub.BOSSAMP(A, structure=STRUCTURES[structure], **options)
    assert_same(natively(solver, y), plainly(solver, y), 1e-8)


@pytest.mark.parametrize("variants", range(1, 1 + len(native.VARIANTS)))
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("snr_db", [0, 20, 60, 100, np.inf])
def test_each_set_of_instructions_holds_from_0_db_to_no_noise(snr_db, dtype, variants, monkeypatch):
    monkeypatch.setattr(native, "VARIANTS", native.VARIANTS[:variants])
    A, x = matrix(101, 147, dtype=dtype), signals(9, 147, size=3, active=5, dtype=dtype)
    y, _ = measure(A, x, snr_db)
    solver = ub.BOSSAMP(A, PRIORS["centered"], ub.Groups(size=3), tune="prior", tol=0, max_iter=40)
    result, expected = natively(solver, y), plainly(solver, y)
    rounding = 300 * torch.finfo(dtype).eps
    assert_close(result.x, expected.x, atol=10 * rounding, rtol=0)
    assert_close(result.variance, expected.variance, atol=rounding**2, rtol=0.02)


@pytest.mark.parametrize(("m", "n"), [(1, 1), (1, 3), (2, 1), (5, 7), (17, 33), (67, 15), (131, 1031)])
@pytest.mark.parametrize("count", [1, 9])
@pytest.mark.parametrize("threads", [1, 3])
def test_odd_sizes_in_any_number_of_threads(m, n, count, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    solver, y = ub.BOSSAMP(matrix(m, n), PRIOR, tol=0, max_iter=5), torch.randn(count, m).double()
    assert_same(natively(solver, y), plainly(solver, y))


def test_zero_columns_chunks_and_strides(monkeypatch):
    monkeypatch.setattr(native, "_UNKNOWNS_AT_ONCE", 3 * 2 * 48)
    A = matrix(40, 48)
    A[:, 5] = 0
    y, _ = measure(A, signals(2, 4, 48, active=2, blocks=2))
    y = y.transpose(0, 1)
    by_columns = ub.operators.Dense(A.T.contiguous().T)
    for options in ({"normalize": True, "tune": ("prior", "noise")}, {}):
        solver = ub.BOSSAMP(by_columns, PRIORS["centered"], ub.Joint(GROUPS), tol=0, max_iter=9, **options)
        assert_same(natively(solver, y), plainly(solver, y))


@pytest.mark.parametrize("tol", [0, 1e-4])
def test_problems_that_diverge_end_as_under_the_plain_layer(tol):
    A = ill_conditioned(48, 96)
    y, _ = measure(A, signals(2, 4, 96))
    if not tol:  # At fixed depth only what is not finite counts.
        y[1, :3, 0] = torch.tensor([torch.nan, torch.inf, 1e200], dtype=y.dtype)
    solver = ub.BOSSAMP(A, PRIOR, GROUPS, tol=tol)
    result, expected = solver.solve(y), plainly(solver, y)
    assert (expected.status == ub.Status.DIVERGED).sum() == (8 if tol else 3)
    assert torch.equal(result.status, expected.status)
    if tol:
        assert_close((result.x, result.variance), (expected.x, expected.variance))


def test_recover_runs_on_it():
    A, x = matrix(150, 300), signals(300, size=5, active=8)
    y, _ = measure(A, x)
    with mock.patch.object(ub.Layer, "forward", side_effect=AssertionError("The plain layer ran.")):
        result = ub.recover(A.numpy(), y.numpy(), groups=5)
    assert error_db(result.x, x) < -28


def test_it_follows_every_change_of_the_layers():
    A, _, y = small()
    net = ub.BOSSAMP(A, PRIOR, GROUPS).unfold(3)
    shift = net.layers[1].prior.raw_density.shift
    changes = (
        lambda: shift.data.add_(1.0),
        lambda: setattr(shift, "data", shift.data - 2),
        lambda: setattr(net.layers[2].denoiser, "prior", copy.deepcopy(PRIORS["gaussian"])),
        lambda: [setattr(layer.structure, "size", 8) for layer in net.layers],
        lambda: [setattr(layer.denoiser, "immediate", True) for layer in net.layers],
        lambda: setattr(net.layers[1].denoiser, "structure", ub.Groups(size=2)),
        lambda: net.layers[0].register_forward_hook(lambda layer, given, state: state._replace(x=2 * state.x)),
    )
    for change in changes:
        before = net(y)
        change()
        assert not torch.allclose(net(y), before)
        assert_close(net(y), plainly(net, y).x)


def test_it_keeps_no_solver_alive():
    A, _, y = small()
    solver = ub.BOSSAMP(A, PRIOR, GROUPS)
    natively(solver, y)
    layer = weakref.ref(solver.layers[0])
    del solver
    gc.collect()
    assert layer() is None


def test_it_checks_every_array_before_it_touches_memory():
    A, _, y = small(2)
    structure = ub.OverlappingGroups([[0, 1, 2], [2, 3]])
    solver = ub.BOSSAMP(A, PRIORS["centered"], structure, tune="prior", max_iter=2)
    with mock.patch.object(native, "kernel", wraps=native.kernel) as watched:
        solver(y)
    job, *arguments = watched.advance.call_args.args
    arrays = [name for name, value in job.items() if isinstance(value, np.ndarray) and "first" not in name]
    assert len(arrays) == 21

    faults = [{"entry": job["entry"] + 95}, {"group": job["group"] - 1}, {"order": job["order"] + 2}]
    for name in arrays:
        array = job[name]
        longer = np.concatenate([array, array], -1)
        faults += [{name: wrong} for wrong in (longer, array[None], array.astype("f4"), None)]
    faults += [{"run_length": wrong} for wrong in (5, 97, -1, 1.5)]
    read_only = job["x"].copy()
    read_only.flags.writeable = False
    for fault in [*faults, {"x": read_only}, {"x": np.asfortranarray(job["x"])}]:
        with pytest.raises((TypeError, ValueError)):
            native.kernel.advance(job | fault, *arguments)
    with pytest.raises(ValueError, match="out of range"):
        native.kernel.advance(job, 0, 1, 3, *arguments[3:])
