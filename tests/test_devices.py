"""Every public entry gives on a strict device what it gives on the CPU."""

import copy
from importlib import import_module
from itertools import cycle

import pytest
import torch
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.parts import COVER, EVERYTHING, PRIORS, SOLVERS, STRUCTURES, measurements, network
from tests.problems import error_db, small
from tests.strict_device import DEVICE, StrictDevice
from unfolded_bossamp import baselines, operators

learned = import_module("unfolded_bossamp.recover.methods.learned")

pytestmark = pytest.mark.filterwarnings("ignore::unfolded_bossamp.ConvergenceWarning")
GROUPS, PRIOR = ub.Groups(labels=torch.arange(96) // 4), ub.SparseGaussian(1 / 6)


def assert_same_there(run, tolerance=2e-3):
    """`run(device)` gives a tensor."""
    torch.manual_seed(0)
    expected = run("cpu")
    torch.manual_seed(0)
    with StrictDevice():
        found = run(DEVICE)
        assert found.device == DEVICE
    assert (found - expected).norm() <= tolerance * expected.norm()


@pytest.mark.parametrize(
    "mistake",
    [
        torch.Tensor.double,
        torch.Tensor.numpy,
        lambda t: t + torch.ones(2),
        lambda t: torch.ones(2)[t.long()],
        lambda t: t.median(-1),
        lambda t: torch.linalg.eigh(t.diag()),
        lambda t: t.nanmedian(dim=0),
        lambda t: torch.rand(2, generator=torch.Generator()),
    ],
)
def test_the_device_is_strict(mistake):
    with StrictDevice(), pytest.raises((TypeError, RuntimeError), match="device"):
        mistake(torch.ones(2).to(DEVICE)[:])


@pytest.mark.parametrize("name", [*SOLVERS, *COVER], ids=str)
def test_a_moved_network_never_waits_for_the_device_and_is_saved_from_it(name, tmp_path):
    net = SOLVERS[name]().unfold(2, EVERYTHING) if name in SOLVERS else network(*name)
    y = measurements(net)
    expected = net(y)
    with StrictDevice() as device:
        net, y = net.to(DEVICE), y.to(DEVICE)
        net.start(y)  # The operator may have been prepared for another type of y.
        device.waits.clear()
        found = net.solve(y, history=True).x
        assert (found.device, device.waits) == (DEVICE, [])
        ub.save(net, tmp_path / "model.safetensors")
    assert (found - expected).norm() < 0.02 * expected.norm()  # EP and SBL have no float64 there.
    assert_close(ub.load(tmp_path / "model.safetensors").state_dict(), net.state_dict(), atol=0, rtol=0)


@pytest.mark.parametrize("name", ["complex context", "color annealed", "missing", "real", "covariance", "fixed axes"])
def test_a_solver_follows_its_operator_and_takes_arrays(name):
    solver = SOLVERS[name]()
    y, arguments = measurements(solver).numpy(), solver.arguments() | {"max_iter": 3, "tol": 0.3}

    def run(device):
        return ub.BOSSAMP(**arguments | {"operator": solver.operator.to(device)})(
            y.astype(y.dtype.kind + str(2 * y.itemsize))
        )

    assert_same_there(run, 0.02)


OPERATORS = {
    "matrices": lambda A: A.expand(5, -1, -1),
    "sparse": lambda A: operators.Sparse(A.cpu().to_sparse()).to(A.device),
    "dct": lambda A: operators.SubsampledDCT(96, 48).to(A.device),
    "fourier": lambda A: operators.SubsampledFourier(96, 48).to(A.device),
    "wavelet": lambda A: operators.Composed(A, operators.WaveletBasis("db2", 96)),
    "functions": lambda A: (lambda x: x @ A.T, lambda y: y @ A),
    "numpy": lambda A: (lambda x: x.copy() @ A.numpy(force=True).T, lambda y: y.copy() @ A.numpy(force=True)),
}


@pytest.mark.parametrize(("name", "linear"), list(zip(OPERATORS, cycle(["vamp", "ep", "amp"]))))
def test_an_operator_may_come_with_the_call(name, linear):
    A, _, y = small(dtype=torch.float32)
    solver = ub.BOSSAMP(None, PRIOR, GROUPS, linear=linear, noise_variance=1e-2, max_iter=2)
    assert_same_there(lambda to: solver.to(to)(y.to(to), OPERATORS[name](A.to(to)), noise_variance=[1e-2] * 5))


RECOVERIES = {
    "plain": {},
    "groups": {"groups": [n // 4 for n in range(96)], "joint": True, "noise_variance": 1e-3},
    "dct": {"basis": "dct", "linear": "vamp"},
    "wavelet": {"basis": "haar", "shape": (8, 12)},
    "matrix basis": {"basis": torch.eye(96).double().numpy(), "linear": "ep"},
    "sbl": {"linear": "sbl", "groups": 4},
    "nonnegative": {"nonnegative": True, "real": True},
    "intercept": {"intercept": True, "noise_covariance": (torch.eye(48) + 0.1).double().numpy()},
    "likelihood": {"likelihood": ub.Clipped(-1, 1)},
    "prior": {"prior": PRIOR, "linear": "annealed", "noise_variance": 1e-3},
    "context": {"prior": ub.Context(96, width=8)},
    "picture": {"prior": "picture", "shape": (8, 12)},
    "annealed": {"prior": ub.Context.picture((8, 12)), "linear": "annealed"},
    "learn": {"prior": "learn"},
}


@pytest.mark.parametrize("name", RECOVERIES)
def test_recover(name, monkeypatch):
    run = learned._OnlineLearning.run
    monkeypatch.setattr(learned._OnlineLearning, "run", lambda self, rates, tick: run(self, rates[:1], tick))
    A, _, y = small(2, torch.float32)
    assert_same_there(lambda to: ub.recover(A.to(to), y.to(to), max_iter=2, **RECOVERIES[name]).x, 0.05)


def test_recover_takes_an_array_and_falls_back():
    A, x, _ = small(2, torch.float32)
    y = (x @ (A + 0.3).T).double().numpy()
    with StrictDevice():
        result = ub.recover((A + 0.3).to(DEVICE), y, groups=4, max_iter=30)
    assert error_db(result.x, x) < -20


BASELINES = {
    "amp": lambda A, x: baselines.AMP(A, 1.2, max_iter=5),
    "lasso": lambda A, x: baselines.GroupLasso(A, GROUPS, 0.01, max_iter=5),
    "hgamp": lambda A, x: baselines.HGAMP(A, PRIOR, GROUPS, 1e-3, max_iter=5),
    "lista": lambda A, x: baselines.BlockLISTA(A, GROUPS, 2),
    "linear": lambda A, x: baselines.LinearMMSE(A, x, 30),
}


@pytest.mark.parametrize("name", BASELINES)
def test_a_baseline_is_built_there_or_moved_there(name):
    A, x, y = small(dtype=torch.float32)
    assert_same_there(lambda to: BASELINES[name](A.to(to), x.to(to))(y.to(to)))
    assert_same_there(lambda to: BASELINES[name](operators.SubsampledDCT(96, 48).to(to), x.numpy())(y.to(to)))
    assert_same_there(lambda to: BASELINES[name](A.double(), x).to(to)(y.tolist()))


@pytest.mark.parametrize("name", [*PRIORS, "context", "picture"])
def test_a_prior_samples_denoises_and_fits(name):
    u = torch.randn(4, 48)
    prior = copy.deepcopy(PRIORS.get(name) or (ub.Context(48) if name == "context" else ub.Context.picture((6, 8))))
    assert_same_there(lambda to: prior.to(to).denoise(u.tolist(), 0.1).mean)
    if name == "context":
        assert_same_there(lambda to: ub.Context.fit(u.to(to), steps=2, width=8).weights)
    elif name in PRIORS:
        assert_same_there(lambda to: prior.to(to).denoise(u.to(to), 0.1, torch.ones(48).to(to)).mean)
        assert_same_there(lambda to: prior.to(to).sample((4, 48)))
        assert_same_there(lambda to: prior.to(to).sample(48, support=[1, 0] * 24, generator=torch.Generator()))
    if name in PRIORS and name != "custom":
        x = PRIORS[name].sample((4, 48))
        assert_same_there(lambda to: type(prior).fit(x.to(to)).to(to).density)


@pytest.mark.parametrize("name", [name for name in STRUCTURES if name != "none"])
def test_a_structure_samples_a_support(name):
    structure = copy.deepcopy(ub.Joint() if "neighborhood" in name else STRUCTURES[name])
    assert_same_there(lambda to: structure.to(to).sample_support((2, 2, 48), 0.3).to(to).float())
    assert_same_there(lambda to: structure.to(to).sample_support((2, 48), 0.3, torch.Generator()).to(to).float())


@pytest.mark.parametrize("likelihood", [ub.Quantized([0.0, 1.0]), ub.Clipped(-1, 1), ub.Missing(), ub.Outliers()])
def test_a_likelihood_simulates(likelihood):
    assert_same_there(lambda to: likelihood.to(to).simulate(torch.randn(9).to(to), torch.Generator()).nan_to_num())


def test_metrics_and_theory():
    _, x, _ = small(dtype=torch.float32)
    for metric in (ub.metrics.nmse, ub.metrics.fanmse):
        assert_same_there(lambda to: ub.metrics.db(metric(x.to(to) + 0.1, x.tolist())))  # noqa: B023
        assert_same_there(lambda to: metric((x + 0.1).tolist(), x.to(to)))  # noqa: B023

    def predicted(to):
        prior, groups = ub.SparseGaussian(0.1).to(to), ub.Groups(labels=[0, 0, 1, 1]).to(to)
        return ub.theory.state_evolution(prior, groups, undersampling=0.5, snr_db=20, iterations=2).to(
            to, torch.float32
        )

    assert_same_there(predicted)
