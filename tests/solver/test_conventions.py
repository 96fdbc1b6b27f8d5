"""What holds for every part and option of a solver."""

import copy
import pickle
import warnings

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import EVERYTHING, SOLVERS, measurements, nudged

each_solver = pytest.mark.parametrize("name", SOLVERS)


def unfolded(name, layers=2):
    solver = SOLVERS[name]()
    return nudged(solver.unfold(layers, EVERYTHING)), measurements(solver)


@torch.no_grad()
@each_solver
def test_a_saved_copied_or_pickled_network_is_the_same(name, tmp_path):
    net, y = unfolded(name)
    expected = net(y)
    ub.save(net, path := tmp_path / "model.safetensors")
    for twin in (ub.load(path), copy.deepcopy(net), pickle.loads(pickle.dumps(net))):
        assert_close(twin(y), expected, atol=0, rtol=0)


@pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
@each_solver
def test_a_result_does_not_depend_on_the_rest_of_the_batch(name):
    solver = SOLVERS[name]()
    y = measurements(solver) * torch.tensor([1.0, 0.1, 3.0]).view(3, 1, 1)
    solver.tol = 0.02  # The problems stop at different times.
    together, alone = solver.double().solve(y), solver.solve(y[1])
    for field in ("x", "variance", "support_probability", "iterations", "noise_variance"):
        assert_close(getattr(together, field)[1], getattr(alone, field), atol=1e-6, rtol=1e-5)


@each_solver
def test_y_and_every_trainable_parameter_get_a_finite_gradient(name):
    net, y = unfolded(name, 3)
    net(y.requires_grad_()).abs().square().sum().backward()
    gradients = [parameter.grad for parameter in net.parameters() if parameter.requires_grad]
    assert all(gradient.isfinite().all() for gradient in gradients)
    assert name == "quantized" or y.grad.isfinite().all()  # There y only names a cell.
    assert any(gradient.any() for gradient in gradients)


# Tracing takes seconds, so these stand for the rest.
@pytest.mark.parametrize("name", ["color annealed", "clipped"])
def test_fixed_depth_compiles_to_one_graph(name):
    torch.compiler.reset()
    net, y = unfolded(name, 1)
    assert_close(torch.compile(net, fullgraph=True, backend="eager")(y), net(y))


@each_solver
def test_fixed_depth_maps(name):
    net, y = unfolded(name)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*performance drop")
        assert_close(torch.vmap(net)(y), net(y), atol=1e-4, rtol=1e-4)


@each_solver
def test_fixed_depth_runs_on_the_meta_device(name):
    net, y = unfolded(name, 1)
    x = net.to("meta")(y.to("meta"))
    assert (x.is_meta, x.shape) == (True, (3, 2, 48))
