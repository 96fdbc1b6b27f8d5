"""Train the weights of `Context.picture()`, and write them into the package."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unfolded_bossamp.denoisers.picture import WEIGHTS, PictureContext
from unfolded_bossamp.denoisers.training import train_on_examples
from unfolded_bossamp.experiments.picture_data import SHARES, training_photographs
from unfolded_bossamp.files.atomic import whole_file

SCALES = (1.0, 0.75, 0.55, 0.4)
PATCH_SIDE = 48
PATCHES_A_DRAW = 96
STEPS = 80_000

generator = torch.Generator().manual_seed(0)
pictures = [
    interpolate(picture[None, None], scale_factor=scale, mode="bicubic", antialias=True)[0, 0]
    for picture in training_photographs()
    for scale in SCALES
]
shares = torch.tensor(list(SHARES.values())).repeat_interleave(len(SCALES))


def random_below(limit: int) -> int:
    return int(torch.randint(limit, (), generator=generator))


def random_patch(picture: Tensor) -> Tensor:
    """In one of eight orientations, and with either sign."""
    row = random_below(picture.shape[0] - PATCH_SIDE)
    column = random_below(picture.shape[1] - PATCH_SIDE)
    orientation = random_below(8)
    sign = 1 - 2 * random_below(2)
    patch = picture[row : row + PATCH_SIDE, column : column + PATCH_SIDE].rot90(orientation)
    if orientation >= 4:
        patch = patch.T
    return sign * patch.flatten()


def draw() -> tuple[Tensor, Tensor]:
    """Patches, and for each the size of its noise, from 0.004 to 0.4."""
    chosen = shares.multinomial(PATCHES_A_DRAW, replacement=True, generator=generator)
    patches = torch.stack([random_patch(pictures[index]) for index in chosen])
    return patches, 10 ** (2 * torch.rand(PATCHES_A_DRAW, 1, generator=generator) - 2.4)


context = PictureContext().float()
shape = (PATCH_SIDE, PATCH_SIDE)
weights = train_on_examples(context.predictor, context.weights, shape, draw, STEPS, generator, rate=3e-3)
with whole_file(str(WEIGHTS)) as temporary:
    np.save(temporary, weights.numpy())
print(f"Wrote {WEIGHTS}")
