"""Against the real deepinv, in a process of its own: the torchvision that it imports would break Lightning's import."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

APART = Path(sys.prefix, "deepinv")
SCRIPT = """
import torch

# torchvision's compiled operators do not load beside a CPU build of torch, and deepinv uses none of them.
if "+cpu" in torch.__version__ and {apart}:
    for name in ("nms", "qnms"):
        torch.library.define(f"torchvision::{{name}}", "(Tensor boxes, Tensor scores, float threshold) -> Tensor")
import deepinv
import unfolded_bossamp as ub

torch.manual_seed(0)
x = ub.SparseGaussian(0.1).sample((4, 2, 8, 16))
noise = deepinv.physics.GaussianNoise(0.002)
kernel = torch.tensor([[[[0.0, 0.1, 0.0], [0.1, 0.6, 0.1], [0.0, 0.1, 0.0]]]])
for linear, physics in (
    ("amp", deepinv.physics.CompressedSensing(m=160, img_size=(2, 8, 16), noise_model=noise)),
    ("vamp", deepinv.physics.Blur(kernel, padding="circular", noise_model=noise)),
):
    model = ub.BOSSAMP(None, ub.SparseGaussian(0.1), linear=linear, noise_variance=0.002**2)
    y = physics(x)
    estimate = model(y, physics)
    assert estimate.shape == x.shape
    assert (estimate - x).norm() < 0.01 * x.norm()
    torch.testing.assert_close(model(y, ub.operators.FromPhysics(physics, y)), estimate)
    net = model.unfold(3)
    deepinv.loss.SupLoss()(x_net=net(y, physics), x=x).mean().backward()
    assert net.prior.raw_density.shift.grad != 0
    loader = torch.utils.data.DataLoader(deepinv.datasets.TensorDataset(x=x, y=y), batch_size=2)
    assert deepinv.test(model, loader, physics, show_progress_bar=False, verbose=False)["PSNR"] > 45
"""


@pytest.mark.skipif(
    not (APART.exists() or find_spec("deepinv")), reason="deepinv is not installed; `make test` does it"
)
def test_the_solver_is_a_deepinv_reconstructor(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(apart=APART.exists())],
        env={**os.environ, "PYTHONPATH": str(APART)},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
