"""Training the picture prior that ships: `python -m unfolded_bossamp.experiments.photographs`.

The photographs come with scikit-image, and are in the public domain or under CC0. docs/pictures.md credits them.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from .._checks import seeded
from .._limits import import_extra
from ..denoisers.picture import WEIGHTS, PictureContext
from ..denoisers.training import train_on_examples
from ..files.atomic import whole_file

# How often each is drawn from. scikit-image's cameraman is left out, since a test picture shows the same scene.
SHARES = {"astronaut": 5, "coffee": 3.5, "rocket": 2, "chelsea": 1.5, "brick": 1, "text": 1, "gravel": 1, "grass": 0.6}
_SCALES = (1.0, 0.75, 0.55, 0.4)
_PATCH, _PATCHES, _STEPS = 48, 96, 80_000


def photograph(name: str) -> Tensor:
    """One of scikit-image's, in gray from 0 to 1."""
    return in_gray(torch.from_numpy(getattr(import_extra("skimage.data", "pictures"), name)() / 255).float())


def in_gray(picture: Tensor) -> Tensor:
    return picture if picture.ndim == 2 else picture @ torch.tensor([0.299, 0.587, 0.114])


def training_photographs() -> list[Tensor]:
    return [photograph(name) for name in SHARES]


def train(steps: int = _STEPS) -> Tensor:
    """The weights, from patches at four scales in all eight orientations, with noise from 0.004 to 0.4."""
    generator, context = seeded(0), PictureContext().float()
    pictures = [
        interpolate(picture[None, None], scale_factor=scale, mode="bicubic", antialias=True)[0, 0]
        for picture in training_photographs()
        for scale in _SCALES
    ]
    shares = torch.tensor(list(SHARES.values())).repeat_interleave(len(_SCALES))

    def patch(picture: Tensor) -> Tensor:
        row, column, turns, sign = (
            int(torch.randint(high, (), generator=generator))
            for high in (*(side - _PATCH for side in picture.shape), 8, 2)
        )
        piece = picture[row : row + _PATCH, column : column + _PATCH].rot90(turns)
        return (1 - 2 * sign) * (piece.T if turns > 3 else piece).flatten()

    def draw() -> tuple[Tensor, Tensor]:
        patches = [patch(pictures[index]) for index in shares.multinomial(_PATCHES, True, generator=generator)]
        return torch.stack(patches), 10 ** (2 * torch.rand(_PATCHES, 1, generator=generator) - 2.4)

    return train_on_examples(context.predictor, context.weights, (_PATCH, _PATCH), draw, steps, generator, rate=3e-3)


if __name__ == "__main__":
    weights = train().numpy()
    with whole_file(str(WEIGHTS)) as temporary:
        np.save(temporary, weights)
    print(f"Wrote {WEIGHTS}")
