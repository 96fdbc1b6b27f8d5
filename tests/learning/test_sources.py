import numpy as np
import pandas as pd
import pytest
import torch
from torch.testing import assert_close
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import unfolded_bossamp as ub
from tests.learning.helpers import QUICK, Interrupt, Seen, mismatched
from unfolded_bossamp.learning.examples import SIGNALS, Reader
from unfolded_bossamp.learning.sources import source_of


class Items(IterableDataset):
    def __init__(self, items):
        self.items = items

    def __iter__(self):
        return iter(self.items)


@pytest.mark.parametrize(
    "given",
    [
        lambda x: pd.DataFrame(x),
        lambda x: pd.DataFrame(x, index=np.arange(len(x))[::-1]).add_prefix("pixel").astype("Float32"),
        lambda x: pd.Series(list(x)),
        lambda x: x.reshape(-1, 8, 12),
        lambda x: x.reshape(-1, 1, 8, 12),
        lambda x: np.moveaxis(x.reshape(-1, 8, 12), 0, -1),
        lambda x: Items(x.reshape(-1, 8, 12)),
        lambda x: DataLoader(TensorDataset(torch.tensor(x), torch.arange(len(x))), batch_size=7),
        lambda x: DataLoader(x, batch_size=None),
    ],
)
@pytest.mark.parametrize("count", [20, 96])
def test_each_kind_of_data_gives_its_examples_the_right_way_round(given, count, x):
    examples = source_of([given(x[:count].numpy())], Reader(SIGNALS, (48, 96)), 0).sample(200)
    assert_close(torch.stack([example.signal for example in examples]).float(), x[:count])


def test_a_shuffled_loader_keeps_its_sampler_never_shows_validation_and_resumes(A, x, tmp_path):
    loader = DataLoader(x, batch_size=5, sampler=torch.utils.data.SubsetRandomSampler(range(40)))
    state = torch.get_rng_state()
    expected = ub.fit(mismatched(A), loader, snr_db=30, callbacks=[seen := Seen()], **QUICK).state_dict()
    assert torch.equal(torch.get_rng_state(), state)
    training, validation = seen.rows()
    assert (len(training), len(validation)) == (36, 4)
    assert training | validation == {tuple(row) for row in x[:40].tolist()}
    with pytest.raises(KeyboardInterrupt):
        ub.fit(mismatched(A), loader, snr_db=30, output=tmp_path, callbacks=[Interrupt()], **QUICK)
    resumed = ub.fit(mismatched(A), loader, snr_db=30, output=tmp_path, resume=True, **QUICK)
    assert_close(resumed.state_dict(), expected, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: {"signals": pd.DataFrame(x.numpy()).assign(name="a")}, "no numbers"),
        (lambda x: {"signals": pd.DataFrame(x.numpy().T)}, "transpose"),
        (lambda x: {"signals": Items(iter(x))}, "start anew each time"),
        (lambda x: {"signals": iter(x)}, "must be an array, a table"),
        (lambda x: {"signals": Items(x), "snr_db": None, "measurements": x[:, :48]}, "give the pairs"),
        (lambda x: {"signals": None}, "needs signals, or measurements"),
        (lambda x: {"loss": "l1"}, "must be a function"),
        (lambda x: {"loss": lambda estimate, target: 1.0}, "must return a real tensor"),
    ],
)
def test_mistakes_are_named(change, message, A, x):
    with pytest.raises((ValueError, TypeError), match=message):
        ub.fit(**{"net": mismatched(A), "signals": x, "snr_db": 30, **QUICK, **change(x)})
