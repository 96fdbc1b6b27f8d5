"""Which of 400 users are active, from 40 pilots at many antennas; and 16-QAM symbols through a square channel.

The rival for the users is the maximum-likelihood coordinate descent of Haghighatshoar, Jung and Caire, told the noise.
"""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import matplotlib.pyplot as plt
import torch
from torch import Tensor

import unfolded_bossamp as ub

PROBLEMS = 24
LAYERS = 10
PASSES = 10

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)


class Cell(NamedTuple):
    active: int
    antennas: int
    snr_db: float  # Of the weakest user, over the noise in all pilots together.
    spread_db: float = 0
    users: int = 400
    pilots: int = 40

    @property
    def noise(self) -> float:
        return 10 ** (-self.snr_db / 10) / self.pilots

    def new_pilots(self) -> Tensor:
        A = torch.randn(self.pilots, self.users, dtype=torch.complex64)
        return A / A.norm(dim=0)

    def draw(self, A: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The channels (count, antennas, users), which are zero for silent users, and what the antennas receive."""
        is_active = torch.rand(count, 1, self.users).argsort(-1) < self.active
        gains = 10 ** (self.spread_db * torch.rand(count, 1, self.users) / 20)
        x = is_active * gains * torch.randn(count, self.antennas, self.users, dtype=A.dtype)
        y = x @ A.T
        return x, y + self.noise**0.5 * torch.randn_like(y)


def coordinate_descent(A: Tensor, y: Tensor, noise: float) -> Tensor:
    """Each user's power. One after another moves to its likeliest value, and the inverse covariance follows."""
    m, n = A.shape
    sample = y.mT @ y.conj() / y.shape[-2]
    inverse = torch.eye(m, dtype=A.dtype).repeat(len(y), 1, 1) / noise
    powers = torch.zeros(len(y), n)
    for user in torch.cat([torch.randperm(n) for _ in range(PASSES)]).tolist():
        matched = inverse @ A[:, user]
        expected = (matched @ A[:, user].conj()).real
        found = (matched.conj() * (sample @ matched[..., None])[..., 0]).sum(-1).real
        step = ((found - expected) / expected**2).maximum(-powers[:, user])
        powers[:, user] += step
        inverse -= (step / (1 + step * expected))[:, None, None] * matched[:, :, None] * matched.conj()[:, None]
    return powers


def by_recover(A: Tensor, y: Tensor) -> Tensor:
    return ub.recover(A, y, joint=True, check=False).support_probability[:, 0]


def error_rates(score: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """False alarms and missed detections, for each threshold. Tied scores are decided together."""
    score, order = score.flatten().sort(descending=True, stable=True)
    is_active = (x[:, 0] != 0).flatten()[order]
    is_last_of_its_score = torch.cat([score[1:] != score[:-1], torch.tensor([True])])
    false = (~is_active).cumsum(0) / (~is_active).sum()
    missed = 1 - is_active.cumsum(0) / is_active.sum()
    return false[is_last_of_its_score], missed[is_last_of_its_score]


def equal_error_rate(score: Tensor, x: Tensor) -> float:
    return float(ub.metrics.equal_error_rate(score, x[:, 0]))


def timed(detect: Callable[[], Tensor]) -> tuple[Tensor, float]:
    began = time.process_time()
    return detect(), time.process_time() - began


def detection_table() -> None:
    cells = [Cell(45, 64, 0), Cell(60, 64, 0), Cell(40, 8, 10), Cell(60, 32, 10), Cell(60, 32, 0, 20)]
    cells.append(Cell(150, 64, 0, users=2000, pilots=100))
    print("| users, pilots | active, antennas, SNR, spread | rival | `recover` | its time over the rival's |")
    print("|---|---|---|---|---|")
    for cell in cells:
        A = cell.new_pilots()
        x, y = cell.draw(A, PROBLEMS if cell.users == 400 else 4)
        by_recover(A, y[:1])  # The first call loads modules.
        theirs, their_seconds = timed(partial(coordinate_descent, A, y, cell.noise))
        ours, seconds = timed(partial(by_recover, A, y))
        setting = f"{cell.users}, {cell.pilots} | {cell.active}, {cell.antennas}, {cell.snr_db} dB, {cell.spread_db} dB"
        rates = f"{equal_error_rate(theirs, x):.4f} | {equal_error_rate(ours, x):.4f}"
        print(f"| {setting} | {rates} | {seconds / their_seconds:.2f} |", flush=True)


def learning_on(cell: Cell) -> dict[str, tuple[Tensor, Tensor]]:
    """The error rates of the rival, and of layers that are told the prior and the noise, before and after training."""
    A = cell.new_pilots()
    levels = 10 ** (cell.spread_db / 10 * (torch.arange(6) + 0.5) / 6)
    prior = ub.SparseMixture(cell.active / cell.users, torch.ones(6), levels)
    solver = ub.BOSSAMP(A, prior, ub.Joint(), linear="covariance", damping=0.5, noise_variance=cell.noise)
    net = solver.unfold(LAYERS, learn=("damping", "prior", "structure"))
    signals, measurements = cell.draw(A, 400)
    ub.fit(net, signals, measurements=measurements, loss="support", steps=80, batch_size=8)

    x, y = cell.draw(A, 4 * PROBLEMS)
    scores = {"coordinate descent": coordinate_descent(A, y, cell.noise)}
    layers = {
        f"{LAYERS} fixed layers": solver.unfold(LAYERS, learn=()),
        f"{4 * LAYERS} fixed layers": solver.unfold(4 * LAYERS, learn=()),
        f"{LAYERS} learned layers": net,
    }
    with torch.no_grad():
        scores |= {name: model.solve(y).support_probability[:, 0] for name, model in layers.items()}
    print(cell, *(f"{name}: {equal_error_rate(score, x):.4f}" for name, score in scores.items()), sep="\n  ")
    return {name: error_rates(score, x) for name, score in scores.items()}


def symbols(count: int = 40_000, side: int = 8, snr_db: float = 22) -> None:
    levels = torch.tensor([-3.0, -1.0, 1.0, 3.0]) / 10**0.5
    alphabet = (levels[:, None] + 1j * levels).flatten()
    A = torch.randn(count, side, side, dtype=torch.complex64) / side**0.5
    sent = torch.randint(len(alphabet), (count, side))
    noise = 10 ** (-snr_db / 10)
    y = (A @ alphabet[sent, None])[..., 0] + noise**0.5 * torch.randn(count, side, dtype=A.dtype)
    for damps, damping in (("variance", 0.5), ("precision", 0.8)):
        options = {"linear": ub.stages.EP(damps), "damping": damping, "noise_variance": noise}
        result = ub.BOSSAMP(A, ub.SparseDiscrete(1.0, alphabet), tol=0, max_iter=LAYERS, **options).solve(y)
        wrong = (result.symbol_probability.argmax(-1) != sent).float().mean()
        print(f"EP that damps the {damps}: {wrong:.4f} of the symbols are wrong")


detection_table()
symbols()
figure, panels = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
settings = {"Equal powers": Cell(60, 32, 10), "Powers spread over 20 dB": Cell(60, 32, 0, 20)}
for panel, (title, setting) in zip(panels, settings.items(), strict=True):
    for (label, (false, missed)), style in zip(learning_on(setting).items(), ("k--", "C0:", "C0-", "C1-"), strict=True):
        is_shown = (false > 0) & (missed > 0)
        panel.loglog(false[is_shown], missed[is_shown], style, label=label)
    panel.set(title=title, xlabel="false alarms", ylabel="missed detections", xlim=(1e-4, 1))
panels[0].legend(frameon=False)
figure.savefig("wireless.png", dpi=130)
