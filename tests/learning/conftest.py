import pytest
import torch

from tests.problems import matrix, signals


@pytest.fixture
def A():
    return matrix(48, 96, dtype=torch.float32)


@pytest.fixture
def x():
    return signals(200, 96, dtype=torch.float32)


@pytest.fixture
def brief_reports(monkeypatch):
    """The commands spend most of a small run on pictures, on timing, and on running the rivals to their tolerance."""
    learned = "unfolded_bossamp.experiments.learned"
    monkeypatch.setattr(f"{learned}.comparison._MOST_ITERATIONS", 4)
    monkeypatch.setattr(f"{learned}.comparison._ENOUGH_TIMING", 1e-9)
    monkeypatch.setattr("unfolded_bossamp.experiments.style.save_figure", lambda *_: None)
    monkeypatch.setattr("unfolded_bossamp.learning.reporting.learned_figures", lambda _: {})
