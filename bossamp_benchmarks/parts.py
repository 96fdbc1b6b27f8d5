"""What the speed benchmark times besides the paper's problem: other layers, pictures, series and the help."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_bossamp.denoisers import Context
from unfolded_bossamp.likelihoods import Clipped, Outliers
from unfolded_bossamp.operators import Blocks, Mask
from unfolded_bossamp.priors import SparseGaussian
from unfolded_bossamp.recover import recover
from unfolded_bossamp.solver import BOSSAMP, pretrained
from unfolded_bossamp.stages import SBL
from unfolded_bossamp.structures import Groups, Joint
from unfolded_bossamp.utilities.checks import seeded

from .cases import DENSITY, GROUP_SIZE, PaperProblem, TimedCase
from .synthetic import simulated_coils, smooth_picture, tones

_DEPTH = 10
_SIGNALS = 32
_BLOCK_SIDE = 32

# The reference stack: about the work of a feed-forward network for compressive imaging.
_STACK_DEPTH = 40
_STACK_CHANNELS = 32


def other_parts(problem: PaperProblem) -> list[TimedCase]:
    """The pictures and the series grow with the paper's problem: to 256 x 256 and 4,000 samples at its usual size."""
    n = problem.A.shape[1]
    side = _BLOCK_SIDE * max(1, n // 125)
    return [
        *_layers(problem.A, problem.y[:_SIGNALS], problem.noise_variance),
        *_pictures(side, problem.A.device),
        *_series(4 * n, problem.A.device),
        *_starts(),
    ]


def _layers(A: Tensor, y: Tensor, noise: Tensor) -> list[TimedCase]:
    """Ten layers of each kind, beside ten of the paper's."""
    prior = SparseGaussian(DENSITY)
    groups = Groups(size=GROUP_SIZE)
    told: dict[str, Any] = {"noise_variance": noise.mean(), "tol": 0, "max_iter": _DEPTH}
    paper = BOSSAMP(A, prior, groups, **told)
    others = {
        "Clipped": BOSSAMP(A, prior, groups, likelihood=Clipped(-y.std(), y.std()), **told),
        "Outliers": BOSSAMP(A, prior, groups, likelihood=Outliers(), **told),
        "SBL, as one problem": BOSSAMP(A, None, Joint(groups), linear=SBL(select=False), **told),
        "Context": BOSSAMP(A, Context(A.shape[1]), linear="vamp", **told),
    }
    cases = [TimedCase("10 layers", "AMP", _unscored(paper, y), len(y), every=5)]
    for name, solver in others.items():
        cases.append(TimedCase("10 layers", name, _unscored(solver, y), len(y), against="AMP", every=5))
    return cases


def _pictures(side: int, device: torch.device) -> list[TimedCase]:
    """The picture network beside a plain stack of convolutions on a picture of the same size."""
    x = smooth_picture((side, side)).to(device)
    phi = torch.randn(_BLOCK_SIDE**2 // 4, _BLOCK_SIDE**2, generator=seeded(0))
    camera = Blocks(phi, (side, side)).to(device)
    scanner = simulated_coils((side, side)).to(device)
    network = pretrained("picture").to(device)

    convolutions = [nn.Conv2d(_STACK_CHANNELS, _STACK_CHANNELS, 3, padding=1) for _ in range(_STACK_DEPTH)]
    stack = nn.Sequential(*convolutions).to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
    features = x.view(side, side).expand(1, _STACK_CHANNELS, -1, -1).contiguous(memory_format=torch.channels_last)

    timed = {
        "the network": _unscored(network, camera(x), camera),
        "recover": _unscored(partial(recover, camera, camera(x), prior="picture", progress=False)),
        "the network, with 8 coils": _unscored(network, scanner(x + 0j), scanner),
    }
    cases = [TimedCase("picture", "reference stack", _unscored(stack, features), 1, every=10)]
    return cases + [TimedCase("picture", name, run, 1, "reference stack", every=10) for name, run in timed.items()]


def _series(n: int, device: torch.device) -> list[TimedCase]:
    """The spectrum prior beside the sparse solver in a DCT, on tones of which half of the samples are kept."""
    mask = Mask(torch.rand(n, generator=seeded(0)) < 0.5).to(device)
    solve = partial(recover, mask, mask(tones(n).to(device)), check=False, progress=False)
    return [
        TimedCase("series", "in a DCT", _unscored(partial(solve, basis="dct")), 1, every=10),
        TimedCase("series", "spectrum prior", _unscored(partial(solve, prior="spectrum")), 1, "in a DCT", every=10),
    ]


def _starts() -> list[TimedCase]:
    def python(*words: str) -> Callable[[], None]:
        return _unscored(partial(subprocess.run, [sys.executable, *words], check=True, capture_output=True))

    return [
        TimedCase("start", "import torch", python("-c", "import torch"), 1, every=10),
        TimedCase(
            "start", "recover --help", python("-m", "unfolded_bossamp", "recover", "--help"), 1, "import torch", 10
        ),
    ]


def _unscored(work: Callable[..., Any], *arguments: Any) -> Callable[[], None]:
    def run() -> None:
        work(*arguments)

    return run
