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
