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

from unfolded_bossamp.operators.physics import FromPhysics, as_physics

masks = (torch.rand(4, 2, 8, 16) < 0.5).float()[:, :1].expand(-1, 2, -1, -1)
inpainting, mri = deepinv.physics.Inpainting((2, 8, 16), masks), deepinv.physics.MRI(masks, (2, 8, 16))
blurs = deepinv.physics.Blur(torch.rand(4, 1, 3, 3))
differing = [inpainting, mri, blurs, physics.stack(blurs)]
for each in (*differing, physics.stack(physics)):
    y = each.A(x)
    operator = as_physics(each, y)
    assert as_physics(each, y) is operator and operator.batch_shape == ((4,) if each in differing else ())
    torch.testing.assert_close((operator.to_dense() @ x.flatten(1)[..., None])[..., 0], operator.flatten(y))
    torch.testing.assert_close(operator.adjoint(operator.flatten(y)), each.A_adjoint(y).flatten(1))
    gram = operator.diagonal_gram(torch.float32)
    assert torch.allclose(gram, masks.flatten(1), atol=1e-5) if each in (inpainting, mri) else gram is None

scanner = deepinv.physics.Tomography(12, 16, adjoint_via_backprop=False, normalize=False)
assert FromPhysics(scanner, scanner.A(torch.rand(2, 1, 16, 16)), approximate_adjoint=True).image_shape == (1, 16, 16)

factorizations, svd = [], torch.linalg.svd
torch.linalg.svd = lambda *args, **kwargs: factorizations.append(1) or svd(*args, **kwargs)
prior = ub.SparseGaussian(0.1)
model = ub.BOSSAMP(None, prior, linear="vamp", noise_variance=1e-6, damping=0.2)

# Each image has its own mask of frequencies, and stops at its own time.
y = mri.A(x)
result = model.solve(y, mri)
assert result.converged.all() and len(result.iterations.unique()) > 1, result.iterations
assert result.x.shape == result.variance.shape == result.support_probability.shape == x.shape
assert (result.x - x).norm() < 0.01 * x.norm()
torch.testing.assert_close(model(y[2:3], deepinv.physics.MRI(masks[2:3], (2, 8, 16))), result.x[2:3])
torch.testing.assert_close(model(y, physics=mri, update_parameters=True, x_gt=x), result.x)
torch.testing.assert_close(model.solve(y, physics=mri, history=True).history[-1], result.x)
fixed = model.unfold(30)
assert (fixed(y, mri) - x).norm() < 0.01 * x.norm()
mri.update(mask=masks.flip(0))
assert (model(mri.A(x), mri) - x).norm() < 0.01 * x.norm()

mild = deepinv.physics.Blur(kernel + 0.05 * torch.rand(4, 1, 3, 3), padding="circular")
for each in (inpainting.stack(mild), physics.stack(deepinv.physics.Inpainting((2, 8, 16), masks[0]))):
    y, before = each.A(x), len(factorizations)
    assert (model(y, each) - x).norm() < 0.01 * x.norm()
    assert (model.solve(y, each).x - x).norm() < 0.01 * x.norm()
    assert len(factorizations) == before + 1

dots = prior.sample((2, 1, 16, 16))
y = scanner.A(dots)
try:
    model(y, scanner)
    raise AssertionError("An approximate adjoint was taken unasked.")
except ValueError as error:
    assert "approximate_adjoint=True" in str(error)
rough = ub.BOSSAMP(None, prior, linear="vamp", tune="noise", damping=0.3, tol=0, max_iter=30)
estimate = rough(y, FromPhysics(scanner, y, approximate_adjoint=True))
assert (estimate - dots).norm() < 0.15 * dots.norm()

ramp = torch.linspace(0, 1, 16)
pictures = torch.stack([ramp * ramp[:, None], (3 * ramp + ramp[:, None]).sin()])[:, None] * torch.rand(2, 3, 1, 1)
holes = deepinv.physics.Inpainting((3, 16, 16), (torch.rand(2, 1, 16, 16) < 0.5).float().expand(-1, 3, -1, -1))
painter = ub.BOSSAMP(None, ub.Context.picture(), linear="annealed", noise_variance=1e-6, max_iter=15)
assert (painter(holes.A(pictures), holes) - pictures).norm() < 0.05 * pictures.norm()
with torch.no_grad():
    assert (ub.pretrained("picture")(holes.A(pictures), holes) - pictures).norm() < 0.05 * pictures.norm()
    complex_pictures = pictures[:, :2]
    center = torch.fft.fftshift(torch.fft.fftfreq(16).abs() < 0.2)
    scanner = deepinv.physics.MRI((center | (torch.rand(16) < 0.4)).float().expand(1, 2, 16, 16), (2, 16, 16))
    y = scanner.A(complex_pictures)
    error = (ub.pretrained("picture")(y, scanner) - complex_pictures).norm()
    assert error < (scanner.A_adjoint(y) - complex_pictures).norm()
"""


@pytest.mark.skipif(
    not (APART.exists() or find_spec("deepinv")), reason="deepinv is not installed; `make test` does it"
)
def test_the_solver_is_a_deepinv_reconstructor(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT.format(apart=APART.exists())],
        env={**os.environ, "PYTHONPATH": os.pathsep.join([str(Path(__file__).parents[2]), str(APART)])},
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
