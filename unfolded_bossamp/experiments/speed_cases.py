"""What the speed benchmark times besides the paper's problem: the other parts of a layer, and the command's help."""

import math
import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._checks import seeded
from ..denoisers import Context
from ..likelihoods import Clipped, Outliers
from ..operators import Blocks
from ..priors import SparseGaussian
from ..recover import recover
from ..solver import BOSSAMP
from ..stages import SBL
from ..structures import Groups, Joint

_DEPTH, _CHUNK = 10, 2**12


class Case(NamedTuple):
    problem: str
    method: str
    solve: Callable[[], Any]  # It returns estimates of the paper's signals, or None.
    signals: int  # It solves this many of the first signals.
    against: str = ""  # The method that its ratio is to.
    every: int = 1  # A slow case is timed in only some rounds.


def other_parts(A: Tensor, y: Tensor, noise: Tensor, size: int, density: float) -> list[Case]:
    """Ten layers of each beside ten of the paper's, a picture beside its network's products, and the help."""
    prior, groups, y, n = SparseGaussian(density), Groups(size=size), y[:32], A.shape[1]
    told: dict[str, Any] = {"noise_variance": noise.mean(), "tol": 0, "max_iter": _DEPTH}
    layers = {
        "AMP": BOSSAMP(A, prior, groups, **told),
        "Clipped": BOSSAMP(A, prior, groups, likelihood=Clipped(-y.std(), y.std()), **told),
        "Outliers": BOSSAMP(A, prior, groups, likelihood=Outliers(), **told),
        "SBL, as one problem": BOSSAMP(A, prior, Joint(groups), linear=SBL(select=False), **told),
        "Context": BOSSAMP(A, Context(n), linear="vamp", **told),
    }
    cases = [
        Case("10 layers", name, _unscored(solver, y), len(y), "" if name == "AMP" else "AMP", 5)
        for name, solver in layers.items()
    ]

    side = 32 * max(1, n // 160)
    camera = Blocks(torch.randn(256, 1024, generator=seeded(0)), (side, side)).to(A.device)
    measured = camera(torch.rand(side, side, generator=seeded(1)).sub(0.5).cumsum(0).cumsum(1).flatten().to(A.device))
    picture = partial(recover, camera, measured, prior="picture", adapt=False, progress=False)
    shapes = Context.picture().predictor.shapes
    pairs = [(A.new_ones(shape), A.new_ones(shape[1], min(_CHUNK, side**2))) for shape in (shapes[0], *shapes[1::2])]
    passes = int(picture().iterations) * math.ceil(side**2 / _CHUNK)

    def products() -> None:
        for _ in range(passes):
            for weights, features in pairs:
                _ = weights @ features

    cases += [
        Case("picture", "its products", products, 1, "", 10),
        Case("picture", "recover", _unscored(picture), 1, "its products", 10),
    ]
    commands = {
        "import torch": ["-c", "import torch"],
        "recover --help": ["-m", "unfolded_bossamp", "recover", "--help"],
    }
    for name, words in commands.items():
        command = _unscored(partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True))
        cases.append(Case("start", name, command, 1, "import torch" * (name != "import torch"), 10))
    return cases


def _unscored(work: Callable[..., Any], *arguments: Any) -> Callable[[], None]:
    def run() -> None:
        work(*arguments)

    return run
