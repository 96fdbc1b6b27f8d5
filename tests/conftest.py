import os
from pathlib import Path

import pytest
import torch

torch.set_num_threads(1)  # The problems are small, and the workers of pytest-xdist share the cores.

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available() + ["mps"] * torch.backends.mps.is_available()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture(params=DEVICES)
def device(request):
    return torch.device(request.param)


@pytest.fixture
def data_folder():
    if not os.environ.get("BOSSAMP_DATA"):
        pytest.skip("set BOSSAMP_DATA to the folder of the public recordings")
    return Path(os.environ["BOSSAMP_DATA"])


@pytest.fixture
def brief_reports(monkeypatch):
    """The commands spend most of a small run on pictures, on timing, and on running the rivals to their tolerance."""
    learned = "unfolded_bossamp.experiments.learned"
    monkeypatch.setattr(f"{learned}.rivals._MOST_ITERATIONS", 4)
    monkeypatch.setattr(f"{learned}.rivals._DAMPINGS", (0.0,))
    monkeypatch.setattr(f"{learned}.scores._ENOUGH_TIMING", 1e-9)
    monkeypatch.setattr(f"{learned}.curves._SNR_STEPS_DB", (-20, 0))
    monkeypatch.setattr(f"{learned}.curves._SHARES_OF_ROWS", (0.5, 1.0))
    monkeypatch.setattr(f"{learned}.evaluation.signals_figure", lambda *_: None)
    monkeypatch.setattr(f"{learned}.evaluation.learned_figures", lambda *_: {})
    monkeypatch.setattr("unfolded_bossamp.experiments.style.save_figure", lambda *_: None)
    monkeypatch.setattr("unfolded_bossamp.learning.reporting.TensorBoardReport.figures", lambda *_: {})
