import subprocess
import sys
import warnings

import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_bossamp as ub
from tests.parts import COVER, PRIORS, STAGES, STRUCTURES, network
from tests.problems import error_db, matrix, measure, signals, small
from unfolded_bossamp.solver import native


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("prior", PRIORS)
def test_every_combination_recovers_its_own_signals_and_trains(prior, stage):
    A = matrix(40, 48, dtype=torch.float32)
    for name, structure in STRUCTURES.items():
        model = ub.Joint() if "neighborhood" in name else structure or ub.Groups(size=1)
        x = PRIORS[prior].sample((3, 2, 48), support=model.sample_support((3, 2, 48), 0.1))
        y, _ = measure(A, x + 1e-9, 30)
        options = {"schedule": "immediate", "damping": 0.3} | STAGES[stage]
        solver = ub.BOSSAMP(A, PRIORS[prior], structure, tol=0, max_iter=15, **options)
        assert (solver(y) - x).norm() < 0.2 * x.norm(), name
        net = solver.unfold(2, ("prior", "structure"))
        (net(y) - x).abs().square().sum().backward()
        assert all(each.grad.isfinite().all() for each in net.parameters() if each.requires_grad), name
        assert prior != "gaussian" or net.prior.raw_density.shift.grad != 0, name  # An alphabet can be sure.


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("prior", PRIORS)
def test_fixed_depth_runs_on_the_meta_device(prior, stage):
    first = (list(PRIORS).index(prior) + list(STAGES).index(stage)) % 3
    for structure in list(STRUCTURES)[first::3]:  # Each meets every prior and every stage.
        result = network(prior, structure, stage, layers=1).to("meta").solve(torch.empty(5, 2, 32, device="meta"))
        assert result.x.is_meta
        assert result.x.shape == (5, 2, 48)


@pytest.mark.parametrize("parts", COVER, ids="-".join)
def test_fixed_depth_compiles_to_one_graph_and_maps(parts):
    torch.compiler.reset()
    net, y = network(*parts, layers=1 + (parts == COVER[0])), torch.randn(3, 2, 32)
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(y), net(y))
    net = network(*parts)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(performance drop|searchsorted)")
        assert_close(torch.vmap(net)(y), net(y), atol=1e-4, rtol=1e-4)


OPERATORS = {
    "sparse": lambda: (torch.randn(32, 48) * (torch.rand(32, 48) < 0.3)).to_sparse(),
    "dct": lambda: ub.operators.SubsampledDCT(48, 32),
    "fourier": lambda: ub.operators.SubsampledFourier(48, 32),
    "wavelet": lambda: ub.operators.Composed(ub.operators.SubsampledDCT(48, 32), ub.operators.WaveletBasis("db2", 48)),
}


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_compile_map_and_move(name):
    torch.compiler.reset()
    net, y = network("gaussian", "equal", "amp", 1, OPERATORS[name]()), torch.randn(3, 32)
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(y), net(y))
    assert_close(torch.vmap(net)(y), net(y))
    assert net.to("meta")(y.to("meta")).shape == (3, 48)


@pytest.mark.parametrize("stage", STAGES)
def test_an_operator_that_comes_with_the_call_compiles_and_maps(stage):
    torch.compiler.reset()
    net, A, y = network("gaussian", "equal", stage, 1).double(), matrix(3, 32, 48), torch.randn(3, 32).double()
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(y, A), net(y, A))
    assert_close(torch.vmap(net)(y, A), net(y, A))


@pytest.mark.parametrize("tol", [0, 1e-4])
def test_the_compiled_solver_equals_the_plain_one(tol, monkeypatch):
    monkeypatch.setattr(native, "VARIANTS", ())
    torch.compiler.reset()
    A, _, y = small()
    solver = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4), tol=tol, max_iter=30 if tol else 2)
    expected = solver.solve(y)
    backend = CompileCounterWithBackend("eager" if tol else "aot_eager")  # The next test compiles an iteration in full.
    solver.compile(backend=backend, fullgraph=True)
    assert_close(solver(y), expected.x)
    assert backend.frame_count > 0
    assert_close(solver.solve(y).iterations, expected.iterations)
    assert_close(solver(y[0]), expected.x[0])


def test_a_compiled_iteration_equals_the_plain_layer(monkeypatch):
    torch.compiler.reset()
    monkeypatch.setattr(native, "VARIANTS", ())
    A, _, y = small(1)
    solver = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4))
    expected = solver.solve(y)
    solver.compile()
    with torch.no_grad():
        result = solver.solve(y)
    assert_close((result.x, result.variance, result.iterations), (expected.x, expected.variance, expected.iterations))


@pytest.mark.parametrize("check_every", [1, 5])
def test_with_a_tolerance_there_is_at_most_one_sync_an_iteration(check_every, monkeypatch):
    A, _, y = small()
    syncs, tolist = [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: syncs.append("tolist") or tolist(tensor))

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if any(name in str(function) for name in ("_local_scalar_dense", "nonzero", "equal")):
                syncs.append(function)
            return function(*args, **(kwargs or {}))

    def count(max_iter):
        solver = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), tol=1e-15, max_iter=max_iter, check_every=check_every)
        syncs.clear()
        with Watch():
            solver(y)
        return len(syncs)

    assert count(20) - count(10) == 10 // check_every


@pytest.mark.parametrize("stage", STAGES)
@pytest.mark.parametrize("half", [torch.float16, torch.bfloat16])
def test_half_precision_and_autocast_lose_under_a_decibel(half, stage, device):
    A, x = matrix(150, 256, dtype=torch.float32), signals(8, 256, active=10, dtype=torch.float32)
    y = measure(A, x, 25)[0].to(device)
    solver = ub.BOSSAMP(A, ub.SparseGaussian(0.16), ub.Groups(size=4), max_iter=25, **STAGES[stage]).to(device)
    expected = error_db((plain := solver(y)).cpu(), x)
    with torch.autocast(device.type, dtype=half):
        assert_close(solver(y), plain)
    result = solver.to(half).solve(y.to(half))
    assert (result.x.dtype, result.support_probability.dtype) == (half, torch.float32)
    assert error_db(result.x.float().cpu(), x) < expected + 1


@pytest.mark.parametrize("parts", COVER, ids="-".join)
def test_to_moves_everything(parts, device):
    net, y = network(*parts), torch.randn(3, 2, 32)
    expected = net(y)
    assert_close(net.to(device)(y.to(device)).cpu(), expected, atol=1e-3, rtol=1e-3)
    assert {tensor.device.type for tensor in net.to("meta").state_dict().values()} == {"meta"}


def test_a_solver_used_in_inference_mode_can_still_be_differentiated():
    A, _, y = small()
    operator = ub.operators.Dense(A)
    net = ub.BOSSAMP(None, ub.SparseGaussian(0.2), **STAGES["vamp"]).unfold(2)
    with torch.inference_mode():
        expected = net(y, operator)
    net(y, operator).sum().backward()
    assert_close(net(y, operator), expected)


IMPORTING = """
import logging, os, sys, threading, warnings, numpy, torch

def process():
    settings = torch.get_num_threads(), torch.get_default_dtype(), torch.get_float32_matmul_precision()
    seeds = torch.get_rng_state().tolist(), numpy.random.get_state()[1].tolist()
    logs = warnings.filters[:], logging.root.handlers[:], logging.root.level
    return settings, seeds, logs, dict(os.environ), sys.path[:], threading.active_count(), torch.is_grad_enabled()

class Allocations(torch.overrides.TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert not isinstance(result, torch.Tensor) or result.numel() < 1000, function
        return result

before = process()
with Allocations():
    import unfolded_bossamp as ub
    ub.BOSSAMP, ub.recover, ub.Context, ub.baselines
assert process() == before
assert not {"lightning", "matplotlib", "scipy", "h5py", "pywt", "sklearn", "torch._dynamo"} & {*sys.modules}
"""


def test_importing_the_package_changes_nothing_and_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-c", IMPORTING], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
