"""Training where the operator and the noise change from example to example, or from batch to batch."""

import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

import unfolded_bossamp as ub
from tests.learning.helpers import Seen, calls_of, mismatched, quiet_trainer
from tests.problems import error_db, matrix, measure, signals

BRIEF = {"steps": 2, "batch_size": 8, "progress": False}
pytestmark = pytest.mark.filterwarnings("ignore:.*(many workers|LeafSpec|no `val_dataloader|no better than)")


@pytest.fixture
def triples(x):
    """Forty signals, their measurements, and the matrix of each."""
    stack = matrix(40, 48, 96, dtype=torch.float32)
    return x[:40], measure(stack, x[:40])[0], stack


def test_each_example_is_solved_with_its_own_matrix_in_one_call_however_it_is_given(triples, A):
    x, y, stack = triples
    net = mismatched(A)
    calls = calls_of(net)
    before = error_db(net(y, stack).detach(), x)
    calls.clear()
    expected = ub.fit(net, TensorDataset(x, y, stack), **BRIEF).state_dict()
    assert len(calls) == 2
    for measured, operator, _ in calls:
        rows = (measured[:, None] == y).all(-1).nonzero()[:, 1]
        assert_close(operator.to_dense(), stack[rows])
    assert error_db(net(y, stack), x) < before - 3

    dicts = [{"x": one[0], "y": one[1], "operator": one[2].numpy()} for one in zip(*triples, strict=True)]
    for given in ({"signals": dicts}, {"signals": x, "measurements": y, "operator": stack}):
        assert_close(ub.fit(mismatched(A), **given, **BRIEF).state_dict(), expected, atol=0, rtol=0)


def test_a_step_on_unlike_operators_has_the_mean_loss_of_its_examples(x):
    operators = [matrix(m, 96, dtype=torch.float32) for m in (48, 60, 48)] + [ub.operators.SubsampledDCT(96, 50)]
    items = [(one, measure(A, one)[0], A) for one, A in zip(x, operators, strict=False)]
    net = ub.BOSSAMP(None, ub.SparseGaussian(1 / 6), ub.Groups(size=4)).unfold(2)
    alone = torch.stack([net(y, A) for _, y, A in items]).detach()
    module, trainer = ub.Training(net), quiet_trainer()
    loader = DataLoader(items, 4, collate_fn=list)
    assert_close(trainer.predict(module, loader)[0], alone)
    calls = calls_of(net)
    trainer.fit(module, loader)
    assert [len(y) for y, _, _ in calls] == [2, 1, 1]
    assert_close(trainer.callback_metrics["loss"], ub.metrics.nmse(alone, x[:4]).log().mean())


def test_dict_batches_tell_the_network_each_noise_variance(triples):
    x, y, stack = triples
    variances = torch.rand(40) / 100
    items = torch.utils.data.StackDataset(x=x, y=y, operator=stack, noise_variance=variances)
    net = ub.BOSSAMP(None, ub.SparseGaussian(1 / 6), linear="vamp", noise_variance=1.0).unfold(2)
    calls = calls_of(net)
    quiet_trainer(limit_train_batches=1).fit(ub.Training(net), DataLoader(items, 8))
    assert_close(calls[0][2], variances[:8])
    assert_close(calls[0][1].to_dense(), stack[:8])


def test_one_model_trains_on_several_sampling_rates_and_on_drawn_stacks(x):
    def draw(generator):
        m = int(torch.randint(40, 70, (), generator=generator))
        return torch.randn(8, m, 96, generator=generator) / m**0.5

    net, A = mismatched(None), matrix(55, 96, dtype=torch.float32)
    y, _ = measure(A, x)
    before = error_db(net(y, A), x)
    ub.fit(net, x[:40], snr_db=30, matrices=draw, callbacks=[seen := Seen()], **BRIEF | {"steps": 4})
    assert len({batch.operator.shape[0] for batch in seen.training}) > 1
    assert error_db(net(y, A), x) < before - 3


def test_joint_examples_share_their_matrix_among_their_blocks():
    x, stack = signals(12, 96, blocks=2, dtype=torch.float32), matrix(12, 48, 96, dtype=torch.float32)
    net = mismatched(None, 2, ub.Joint(ub.Groups(size=4)))
    calls = calls_of(net)
    ub.fit(net, x, operator=list(stack), snr_db=100, **BRIEF)
    assert calls[0][1].batch_shape == (8, 1)


def test_a_physics_serves_as_an_examples_operator(x, A):
    class Physics:
        def A(self, images):
            return images.flatten(1) @ A.T

        def A_adjoint(self, y):
            return (y @ A).view(-1, 1, 8, 12)

    images, physics = x[:20].view(20, 1, 8, 12), Physics()
    y = x[:20] @ A.T
    expected = ub.fit(mismatched(A, 2), x[:20], measurements=y, **BRIEF)(y)
    net = ub.fit(mismatched(None, 2), [(image, one, physics) for image, one in zip(images, y, strict=True)], **BRIEF)
    assert_close(net(y, A), expected, atol=1e-3, rtol=1e-3)


def test_measurements_alone_train_with_a_matrix_for_each(triples):
    x, y, stack = triples
    net = mismatched(None)
    before = error_db(net(y, stack), x)
    assert error_db(ub.fit(net, measurements=TensorDataset(y, stack), **BRIEF)(y, stack), x) < before - 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda x, y: {"signals": TensorDataset(x, y), "snr_db": 30}, "To train on recorded ones, leave snr_db out"),
        (lambda x, y: {"signals": {"x": x, "y": y, "noise": y}}, "noise is not used"),
        (lambda x, y: {"signals": TensorDataset(x, y, y)}, "part 3 is not used"),
    ],
)
def test_data_that_is_not_used_is_named_once(given, message, triples, A):
    with pytest.warns(UserWarning, match=message) as caught:
        ub.fit(mismatched(A, 1), **given(*triples[:2]), **BRIEF)
    assert len([warning for warning in caught if "not used" in str(warning.message)]) == 1


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda stack: {"net": mismatched(stack)}, "pass the stack to fit as operator"),
        (lambda stack: {"operator": stack[:9]}, "40 signals but 9 entries in operator"),
        (lambda stack: {"operator": stack.mT}, "its operator takes \\(48,\\)"),
        (lambda stack: {"matrices": ub.operators.Dense(stack[0])}, "as operator="),
        (lambda stack: {"matrices": lambda _: stack[0], "operator": stack[0]}, "not both"),
        (lambda stack: {"operator": torch.nn.Parameter(stack[0])}, "only the solver's own operator"),
        (lambda stack: {"operator": stack[0], "noise_variance": 0.1}, "Pass one"),
        (lambda stack: {"operator": stack[0], "network_learning_rate": 0.1}, "trains none"),
    ],
)
def test_mistakes_are_named(given, message, triples):
    x, _, stack = triples
    with pytest.raises((ValueError, TypeError), match=message):
        ub.fit(**{"net": mismatched(None), "signals": x, "snr_db": 30, **BRIEF, **given(stack)})
