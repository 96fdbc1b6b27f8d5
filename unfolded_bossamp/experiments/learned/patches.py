"""Random patches of pictures."""

from typing import Any

import torch
from torch import Tensor

from ...utilities.tensors import as_tensor
from ..photographs import in_gray


class Patches:
    """A function `draw(count, generator)`. Patches of shape (H, W) are gray, and those of (H, W, 3) in color."""

    def __init__(self, pictures: list[Any], shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[2:] not in ((), (3,)):
            raise ValueError(f"Patches of pictures have shape (H, W) or (H, W, 3), not {shape}.")
        self.height, self.width = shape[:2]
        self.pictures = []
        for given in pictures:
            picture = as_tensor(given, "A picture").float()
            if picture.shape[0] < self.height or picture.shape[1] < self.width:
                raise ValueError(f"A picture of shape {tuple(picture.shape)} holds no patch of shape {shape}.")
            if len(shape) == 2:
                self.pictures.append(in_gray(picture))
            else:
                self.pictures.append(torch.atleast_3d(picture).expand(-1, -1, 3))

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        def below(end: int) -> int:
            return int(torch.randint(end, (), generator=generator))

        patches = []
        for _ in range(count):
            picture = self.pictures[below(len(self.pictures))]
            top = below(picture.shape[0] - self.height + 1)
            left = below(picture.shape[1] - self.width + 1)
            patches.append(picture[top : top + self.height, left : left + self.width])
        return torch.stack(patches)
