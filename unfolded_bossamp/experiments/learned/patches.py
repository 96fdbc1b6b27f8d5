"""Random patches of pictures."""

from typing import Any

import torch
from torch import Tensor

from ..._tensors import as_tensor
from ..photographs import in_gray


class Patches:
    """A function `draw(count, generator)`. Patches of shape (H, W) are gray, and those of (H, W, 3) in color."""

    def __init__(self, pictures: list[Any], shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[2:] not in ((), (3,)):
            raise ValueError(f"Patches of pictures have shape (H, W) or (H, W, 3), not {shape}.")
        self.sides, self.pictures = shape[:2], []
        for given in pictures:
            picture = as_tensor(given, "A picture").float()
            if any(side < least for side, least in zip(picture.shape, self.sides, strict=False)):
                raise ValueError(f"A picture of shape {tuple(picture.shape)} holds no patch of shape {shape}.")
            self.pictures.append(in_gray(picture) if len(shape) == 2 else torch.atleast_3d(picture).expand(-1, -1, 3))

    def __call__(self, count: int, generator: torch.Generator) -> Tensor:
        def below(end: int) -> int:
            return int(torch.randint(end, (), generator=generator))

        (height, width), patches = self.sides, []
        for _ in range(count):
            picture = self.pictures[below(len(self.pictures))]
            row, column = below(picture.shape[0] - height + 1), below(picture.shape[1] - width + 1)
            patches.append(picture[row : row + height, column : column + width])
        return torch.stack(patches)
