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
    experiments = "unfolded_bossamp.experiments"
    monkeypatch.setattr(f"{experiments}.rivals._MOST_ITERATIONS", 4)
    monkeypatch.setattr(f"{experiments}.rivals._DAMPINGS", (0.0,))
    monkeypatch.setattr("unfolded_bossamp.learning.comparison._ENOUGH_TIMING", 1e-9)
    monkeypatch.setattr(f"{experiments}.evaluation._SNR_STEPS_DB", (-20, 0))
    monkeypatch.setattr(f"{experiments}.evaluation._SHARES_OF_ROWS", (0.5, 1.0))
    monkeypatch.setattr(f"{experiments}.evaluation.signals_figure", lambda *_: None)
    monkeypatch.setattr(f"{experiments}.evaluation.learned_figures", lambda *_: {})
    monkeypatch.setattr(f"{experiments}.evaluation.errors_figure", lambda *_: None)
    monkeypatch.setattr("unfolded_bossamp.learning.comparison.errors_figure", lambda *_: None)
    monkeypatch.setattr("unfolded_bossamp.learning.plots.save_figure", lambda *_: None)
    monkeypatch.setattr("unfolded_bossamp.learning.callbacks.TensorBoardReport.figures", lambda *_: {})
