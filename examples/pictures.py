"""One small prior for a block camera, k-space and missing pixels. It has not seen this picture (Lav Varshney, CC0)."""

import matplotlib.pyplot as plt
import torch
from skimage.data import camera
from skimage.restoration import inpaint_biharmonic
from skimage.transform import resize

import unfolded_bossamp as ub
from unfolded_bossamp.operators import Blocks, Mask, MaskedFourier

torch.manual_seed(0)
picture = torch.from_numpy(resize(camera(), (192, 192))).float()
x, kept = picture.flatten(), torch.rand(192, 192) < 0.3

frequency, angles = 192 * torch.fft.fftfreq(192), torch.arange(36) * torch.pi / 36
spokes = ((frequency[:, None, None] * angles.cos() + frequency[:, None] * angles.sin()).abs() < 0.5).any(-1)
phi = torch.linalg.qr(torch.randn(1024, 256))[0].T
blocks, scanner = Blocks(phi, (192, 192)), MaskedFourier(spokes)

in_dct = ub.recover(phi, blocks(x).view(-1, 256), basis="dct", shape=(32, 32), max_iter=50).x
problems = {
    "blocks": (blocks, "block by block, in a DCT", blocks.join(in_dct)),
    "k-space": (scanner, "zero filling", scanner.adjoint(scanner(x)).real),
    "pixels": (Mask(kept), "biharmonic inpainting", inpaint_biharmonic((picture * kept).numpy(), ~kept.numpy())),
}
figure, panels = plt.subplots(2, 3, figsize=(8.4, 6.2), layout="constrained")
for column, (name, (operator, rival, theirs)) in zip(panels.T, problems.items(), strict=True):
    ours = ub.recover(operator, operator(x), prior="picture", real=True).x
    column[0].set_ylabel(f"{name}, {operator.shape[0] / len(x):.0%} measured")
    for axes, (method, estimate) in zip(column, {rival: theirs, 'prior="picture"': ours}.items(), strict=True):
        estimate = torch.as_tensor(estimate).reshape(192, 192).clamp(0, 1)
        title = f"{method}: {-ub.metrics.db((estimate - picture).square().mean()):.1f} dB"
        print(f"{name}, {title}")
        axes.imshow(estimate, cmap="gray", vmin=0, vmax=1)
        axes.set(xticks=[], yticks=[])
        axes.set_title(title, fontsize=10)
figure.savefig("pictures.png", dpi=110)
