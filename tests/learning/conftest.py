import pytest
import torch

from tests.problems import matrix, signals


@pytest.fixture
def A():
    return matrix(48, 96, dtype=torch.float32)


@pytest.fixture
def x():
    return signals(200, 96, dtype=torch.float32)


@pytest.fixture(autouse=True)
def no_tensorboard_figures(monkeypatch):
    """Drawing them would take longer than a small run."""
    monkeypatch.setattr("unfolded_bossamp.learning.callbacks.TensorBoardReport.figures", lambda *_: {})
