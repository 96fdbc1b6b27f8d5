"""The photographs from which the shipped models learn.

They come with scikit-image, and are in the public domain or under CC0. docs/pictures.md credits them.
"""

import torch
from torch import Tensor

from ..utilities.limits import import_extra

# How often each is drawn from. scikit-image's cameraman is left out, since a test picture shows the same scene.
SHARES = {"astronaut": 5, "coffee": 3.5, "rocket": 2, "chelsea": 1.5, "brick": 1, "text": 1, "gravel": 1, "grass": 0.6}


def photograph(name: str) -> Tensor:
    """One of scikit-image's, in gray from 0 to 1."""
    return in_gray(torch.from_numpy(getattr(import_extra("skimage.data", "pictures"), name)() / 255).float())


def in_gray(picture: Tensor) -> Tensor:
    return picture if picture.ndim == 2 else picture @ torch.tensor([0.299, 0.587, 0.114])


def training_photographs() -> list[Tensor]:
    return [photograph(name) for name in SHARES]
