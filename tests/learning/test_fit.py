import subprocess
import sys

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.testing import assert_close
from torch.utils.data import TensorDataset

import unfolded_bossamp as ub
from tests.learning.helpers import FLOAT, QUICK, Interrupt, Seen, mismatched
from tests.problems import error_db, matrix, measure, signals


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_wrong_prior_is_learned_at_any_scale_and_no_file_is_left(scale, A, x, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test, net = signals(200, 96, dtype=FLOAT), mismatched(A, 5)
    y, _ = measure(A, test)
    x[::7] = 0
    assert ub.fit(net, x * scale, snr_db=30, steps=80, learning_rate=0.05, progress=False) is net
    told = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(5)
    assert error_db(net(y * scale) / scale, test) < error_db(told(y), test) + 2 < -14
    assert not list(tmp_path.iterdir())


def test_thirty_layers_train(A, x):
    net, (y, _) = mismatched(A, 30), measure(A, x)
    before = error_db(net(y), x)
    assert error_db(ub.fit(net, x, snr_db=30, **QUICK)(y), x) < before - 5


def test_the_same_seed_gives_the_same_model_from_any_source(A, x, tmp_path):
    np.save(tmp_path / "x.npy", x.numpy())
    np.savetxt(tmp_path / "x.csv", x.numpy().T, delimiter=",")
    state = torch.get_rng_state()
    expected = ub.fit(mismatched(A), x, snr_db=(20, 40), **QUICK).state_dict()
    assert torch.equal(torch.get_rng_state(), state)
    images_with_labels = TensorDataset(x.reshape(-1, 1, 8, 12), torch.zeros(200, dtype=torch.long))
    for source in (x.numpy(), tmp_path / "x.npy", tmp_path / "x.csv", images_with_labels):
        assert_close(ub.fit(mismatched(A), source, snr_db=(20, 40), **QUICK).state_dict(), expected, atol=0, rtol=0)
    other = ub.fit(mismatched(A), x, snr_db=(20, 40), seed=1, **QUICK).state_dict()
    assert not all(torch.equal(other[name], expected[name]) for name in expected)


def test_noise_is_fresh_at_its_ratio_and_validation_signals_are_never_trained_on(A, x):
    ub.fit(mismatched(A), x[:40], snr_db=20, callbacks=[seen := Seen()], **QUICK)
    training, validation = seen.rows()
    assert (len(training), len(validation), len(training | validation)) == (36, 4, 40)
    noise = torch.cat([batch.measured(ub.operators.Dense(A)) - batch.signals @ A.T for batch in seen.training])
    assert len(noise.unique(dim=0)) == len(noise)
    clean = torch.cat([batch.signals @ A.T for batch in seen.training])
    assert float((noise.square().sum(-1) / clean.square().sum(-1)).mean()) == pytest.approx(0.01, rel=0.1)


def test_recorded_pairs_are_used_as_they_are(A, x):
    y = 2 * x @ A.T  # A gain that the matrix does not know of.
    net = ub.fit(mismatched(A), x, measurements=y, callbacks=[seen := Seen()], **QUICK)
    assert_close(seen.training[0].measurements, 2 * seen.training[0].signals @ A.T)
    assert_close(ub.fit(mismatched(A), TensorDataset(x, y), **QUICK).state_dict(), net.state_dict())


@pytest.mark.parametrize("linear", ["amp", "vamp", "ep"])
def test_joint_complex_signals_in_a_basis_train_a_neighborhood(linear):
    A, basis = matrix(24, 64, dtype=torch.complex64), ub.operators.DCTBasis(64)
    x = basis(signals(100, 64, size=8, active=2, blocks=2, dtype=torch.complex64))
    options = {"basis": basis, "linear": linear, "noise_variance": 1e-3, "schedule": "immediate"}
    net = ub.BOSSAMP(A, ub.SparseGaussian(0.25), ub.Joint(ub.Neighborhood(64)), **options).unfold(3, "structure")
    y, _ = measure(A, x)
    before = error_db(net(y), x)
    assert error_db(ub.fit(net, x, snr_db=30, learning_rate=0.1, **QUICK)(y), x) < before - 0.5


def test_with_a_new_matrix_for_each_batch_it_serves_matrices_it_never_saw(A, x):
    def draw(count, generator):
        support = ub.Groups(size=4).sample_support((count, 96), 1 / 6, generator)
        return torch.randn(count, 96, generator=generator) * support

    net, (y, _) = mismatched(None), measure(A, x)
    before, seen = error_db(net(y, A), x), Seen()
    ub.fit(net, draw, snr_db=30, matrices=lambda g: torch.randn(48, 96, generator=g) / 7, callbacks=seen, **QUICK)
    assert len({float(batch.operator.matrix.sum()) for batch in seen.training}) == 12
    assert error_db(net(y, A), x) < before - 3


@pytest.mark.parametrize("option", [{"max_steps": 3}, {"limit_val_batches": 0}, {"accumulate_grad_batches": 2}])
def test_trainer_options_pass_through_and_what_was_learned_is_kept(option, A, x):
    net = ub.fit(mismatched(A), x, snr_db=30, callbacks=[seen := Seen()], **QUICK, **option)
    assert len(seen.training) == option.get("max_steps", 12)
    assert net.prior.density > 0.0201


def test_a_ruinous_learning_rate_leaves_the_solver_no_worse(A, x):
    net = ub.BOSSAMP(A, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(4, ("prior", "noise"))
    ub.fit(net, x, snr_db=30, learning_rate=50.0, **QUICK)
    assert not any(parameter.any() for parameter in net.parameters())


def test_a_non_finite_step_is_skipped_and_a_run_of_them_stops(A, x):
    net, steps = mismatched(A), iter(range(100))
    hook = next(net.parameters()).register_hook(lambda grad: grad * torch.nan if next(steps) in (2, 5) else grad)
    with pytest.warns(RuntimeWarning, match="2 steps had non-finite gradients"):
        ub.fit(net, x, snr_db=30, **QUICK)
    hook.remove()
    next(net.parameters()).register_hook(lambda grad: grad * torch.nan)
    with pytest.raises(FloatingPointError, match="20 steps in a row"):
        ub.fit(net, x, snr_db=30, steps=30, progress=False)
    assert all(parameter.isfinite().all() for parameter in net.parameters())


def test_an_interrupted_run_resumes_to_the_same_model_and_no_other_run_touches_it(A, x, tmp_path):
    options = {"snr_db": 30, "output": tmp_path, **QUICK}
    expected = ub.fit(mismatched(A), x, snr_db=30, **QUICK).state_dict()
    with pytest.raises(KeyboardInterrupt):
        ub.fit(mismatched(A), x, callbacks=[Interrupt()], **options)
    with pytest.raises(FileExistsError, match="already holds a run"):
        ub.fit(mismatched(A), x, **options)
    with pytest.raises(ValueError, match="another run.*the signals"):
        ub.fit(mismatched(A), 2 * x, resume=True, **options)
    with pytest.raises(ValueError, match="another run.*the operator"):
        ub.fit(mismatched(2 * A), x, resume=True, **options)
    resumed = ub.fit(mismatched(A), x, resume=True, callbacks=[seen := Seen()], **options)
    assert len(seen.training) == 8
    assert_close(resumed.state_dict(), expected, atol=0, rtol=0)
    assert_close(ub.fit(mismatched(A), x, resume=True, **options).state_dict(), expected, atol=0, rtol=0)


def test_tensorboard_gets_the_loss_both_errors_the_learned_values_and_reconstructions(A, x, tmp_path, monkeypatch):
    monkeypatch.undo()  # The other tests draw no figures.
    ub.fit(mismatched(A), x, snr_db=30, output=tmp_path, **QUICK)
    tags = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Tags()
    expected = {"loss", "validation/nmse_db", "validation/fixed_nmse_db", "damping/layer 01", "density/layer 03"}
    assert expected <= set(tags["scalars"])
    assert set(tags["images"]) == {"learned/layers", "validation/reconstructions"}


TWO_PROCESSES = """
import sys, lightning, torch, unfolded_bossamp as ub

class Seen(lightning.Callback):
    def on_train_batch_start(self, trainer, module, batch, index):
        with open(f"seen{trainer.global_rank}.txt", "a") as file:
            print(*batch.signals.sum(-1).tolist(), file=file)

torch.manual_seed(0)
net = ub.BOSSAMP(torch.randn(24, 48), ub.SparseGaussian(0.02)).unfold(2, ("damping", "prior", "noise"))
x = ub.SparseGaussian(0.3).sample((200, 48))
options = {"steps": 6, "validate_every": 3, "batch_size": 8, "devices": 2, "strategy": "ddp"}
ub.fit(net, x, snr_db=30, output="run", callbacks=[Seen()], **options)
ub.save(net, f"model{torch.distributed.get_rank()}.safetensors")

# The ranks start from other weights, and only the second scores a setback, yet they must keep the same ones.
rank = torch.distributed.get_rank()
torch.manual_seed(rank)
net = torch.nn.Sequential(torch.nn.Linear(24, 48))
net.unused = torch.nn.Parameter(torch.zeros(()))
validations = iter(range(99))
net.register_forward_hook(lambda net, _, x: x if net.training or not rank else x + max(0, next(validations) - 1))
for more in ({"limit_val_batches": 0.5}, {"learning_rate": 1000.0}):
    A = torch.eye(24, 48)
    ub.fit(net, x, operator=A, snr_db=30, validation=x, progress=False, **options, **more)
    torch.distributed.all_reduce(total := net[0].weight.detach().clone())
    assert torch.equal(total, 2 * net[0].weight)
    net[0].weight.data += 0.01 * rank

# Plain DistributedDataParallel stops in the second step if a parameter got no gradient in the first.
for prior in (ub.SparseGaussian(0.2), ub.Context(48, width=8)):
    net = ub.BOSSAMP(torch.randn(24, 48), prior).unfold(2, ("damping", "prior", "noise", "structure"))
    shared = torch.nn.parallel.DistributedDataParallel(net)
    for _ in range(2):
        shared(torch.randn(4, 24) * (1 + torch.distributed.get_rank())).square().mean().backward()
    own = torch.cat([parameter.grad.flatten() for parameter in net.parameters()])
    torch.distributed.all_reduce(total := own.clone())
    assert own.any() and torch.allclose(total, 2 * own)
torch.distributed.barrier()
torch.distributed.destroy_process_group()
"""


def test_two_processes_see_different_data_and_one_writes_the_files(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    (tmp_path / "job.py").write_text(TWO_PROCESSES)
    job = subprocess.run([sys.executable, "job.py"], cwd=tmp_path, timeout=300, capture_output=True, text=True)
    assert job.returncode == 0, job.stderr
    first, second = (set((tmp_path / f"seen{rank}.txt").read_text().split()) for rank in (0, 1))
    assert (len(first), len(second), len(first | second)) == (48, 48, 96)
    assert_close(*(ub.load(tmp_path / f"model{rank}.safetensors").state_dict() for rank in (0, 1)))
    assert len(list((tmp_path / "run").rglob("*.*"))) == 3  # The checkpoint, one event file and its hparams.yaml.


def test_block_lista_is_trained_by_the_same_code(A, x):
    net, (y, _) = ub.baselines.BlockLISTA(A, ub.Groups(size=4), 4), measure(A, x)
    before = error_db(net(y), x)
    assert error_db(ub.fit(net, x, snr_db=30, steps=50, progress=False)(y), x) < before - 2
    assert_close(net(1e4 * y), 1e4 * net(y), atol=0.1, rtol=1e-4)


def test_the_linear_mmse_of_white_signals_is_ridge_regression():
    A, y = matrix(4, 8), torch.randn(4, dtype=torch.float64)
    estimator = ub.baselines.LinearMMSE(A, torch.randn(200_000, 8, dtype=torch.float64), snr_db=10)
    assert_close(estimator(y), torch.linalg.solve(A.T @ A + 0.2 * torch.eye(8), A.T @ y), atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda A, x: {"net": ub.BOSSAMP(A, ub.SparseGaussian(0.1))}, "Unfold it first"),
        (lambda A, x: {"net": mismatched(None)}, "no operator"),
        (lambda A, x: {"snr_db": None}, "Pass snr_db"),
        (lambda A, x: {"measurements": x @ A.T}, "not both"),
        (lambda A, x: {"snr_db": None, "measurements": x[:9] @ A.T}, "200 signals but 9 measurements"),
        (lambda A, x: {"signals": x.T}, "transpose"),
        (lambda A, x: {"signals": x[:1]}, "Too few signals"),
        (lambda A, x: {"signals": 0 * x}, "all zero"),
        (lambda A, x: {"signals": x * torch.nan}, "Row .* of the signals has 96 NaN"),
        (lambda A, x: {"learning_rat": 0.1}, "Did you mean 'learning_rate'"),
        (lambda A, x: {"resume": True}, "output folder"),
    ],
)
def test_mistakes_are_named(change, message, A, x):
    with pytest.raises((ValueError, TypeError), match=message):
        ub.fit(**{"net": mismatched(A), "signals": x, "snr_db": 30, **QUICK, **change(A, x)})
