"""What is the caller's stays as it is: operators, bases, and the process."""

import copy

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import matrix, small
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp import baselines, operators

PRIOR, GROUPS = ub.SparseGaussian(1 / 6), ub.Groups(size=4)
HOLDERS = {
    "solver": lambda A, basis: ub.BOSSAMP(A, PRIOR, basis=basis, linear="vamp", noise_variance=1e-3),
    "composed": lambda A, basis: ub.BOSSAMP(operators.Composed(A, basis), PRIOR),
    "in a module": lambda A, basis: torch.nn.Sequential(ub.BOSSAMP(A, PRIOR, basis=basis)),
    "amp": lambda A, _: baselines.AMP(A, 1.0),
    "lasso": lambda A, _: baselines.GroupLasso(A, GROUPS),
    "hgamp": lambda A, _: baselines.HGAMP(A, PRIOR, GROUPS, 1e-3),
    "lista": lambda A, _: baselines.BlockLISTA(A, GROUPS, 1),
    "linear": lambda A, _: baselines.LinearMMSE(A, torch.randn(20, 16), 30),
}


def parts():
    return torch.nn.ModuleList(operators.Dense(matrix(m, 16, dtype=torch.float32)) for m in (8, 16))


@pytest.mark.parametrize("change", ["half", "to", "load"])
@pytest.mark.parametrize("name", HOLDERS)
def test_changing_a_model_leaves_the_callers_operator_and_basis_alone(name, change):
    model = HOLDERS[name](*(mine := parts()))
    before = copy.deepcopy(mine.state_dict())
    if change == "load":
        model.load_state_dict(state := HOLDERS[name](*parts()).state_dict())
        assert_close(model.state_dict(), state, atol=0, rtol=0)
    else:
        model.half() if change == "half" else model.to("meta")
        held = [part.matrix for part in model.modules() if isinstance(part, operators.Dense)]
        assert {each.dtype == torch.half if change == "half" else each.is_meta for each in held} == {True}
    assert_close(mine.state_dict(), before, atol=0, rtol=0)


def test_a_named_basis_follows_the_matrix_and_a_given_one_is_copied_there():
    basis = operators.Dense(torch.eye(16))
    with StrictDevice():
        for given in ("dct", "db2", basis):
            assert ub.BOSSAMP(torch.randn(8, 16).to(DEVICE), PRIOR, basis=given).basis.device == DEVICE
        assert basis.device.type == "cpu"


def test_on_a_device_a_write_to_the_basis_or_the_covariance_is_seen():
    A, _, y = small(dtype=torch.float32)
    with StrictDevice():
        options = {"basis": torch.eye(96), "noise_covariance": torch.ones(48), "noise_variance": 1e-3}
        solver, y = ub.BOSSAMP(A.to(DEVICE), PRIOR, linear="vamp", max_iter=2, **options), y.to(DEVICE)
        for tensor in (solver.basis.matrix, solver.noise_covariance):
            tensor[:20] *= 2
            assert_close(solver(y).cpu(), copy.deepcopy(solver)(y).cpu())


def test_tabulating_a_distribution_touches_no_gpu_and_no_seed(monkeypatch):
    touched, state = [], torch.get_rng_state()
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    for name in ("get_rng_state", "set_rng_state", "manual_seed_all"):
        monkeypatch.setattr(torch.cuda, name, lambda *_, name=name: touched.append(name))
    expected = ub.SparseCustom(0.1, torch.distributions.LogNormal(0.0, 1.0))
    with StrictDevice():
        there = torch.distributions.LogNormal(*torch.tensor([0.0, 1.0], device=DEVICE))
        found = ub.SparseCustom(0.1, there)
        assert there.loc.device == DEVICE
    assert_close(found.state_dict(), expected.state_dict())
    assert touched == []
    assert torch.equal(torch.get_rng_state(), state)
