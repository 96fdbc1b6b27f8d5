"""Which linear stage suits which matrix, beside an estimator that knows the support. 32 signals on each."""

import warnings

import matplotlib.pyplot as plt
import torch

import unfolded_bossamp as ub

torch.manual_seed(0)
warnings.simplefilter("ignore", ub.ConvergenceWarning)  # AMP is shown failing.
U, V = (torch.linalg.qr(torch.randn(side, 400)).Q for side in (400, 1000))
problems = {
    "Gaussian, M = 590, 25 dB": (torch.nn.functional.normalize(torch.randn(590, 1000), dim=0), 25),
    "Gaussian, M = 300, 25 dB": (torch.nn.functional.normalize(torch.randn(300, 1000), dim=0), 25),
    "condition 100, M = 400, 40 dB": (torch.nn.functional.normalize(U * torch.logspace(0, -2, 400) @ V.T, dim=0), 40),
    "zeros and ones, M = 400, 50 dB": (torch.randint(2, (400, 1000)).float(), 50),
}
support = (torch.rand(32, 200).argsort() < 32).repeat_interleave(5, -1)
prior, groups = ub.SparseGaussian(0.16), ub.Groups(size=5)
x = prior.sample((32, 1000), support=support)

figure, panels = plt.subplots(1, 4, figsize=(11, 2.6), sharey=True, layout="constrained")
for axes, (title, (A, snr_db)) in zip(panels, problems.items(), strict=True):
    noise = (x @ A.T).square().mean(-1) * 10 ** (-snr_db / 10)
    y = x @ A.T + noise.sqrt()[:, None] * torch.randn(32, len(A))
    known = A.double().T[support.nonzero()[:, 1].reshape(32, 160)]
    ridge = torch.linalg.solve(known @ known.mT + noise[:, None, None] * torch.eye(160), known @ y.double()[..., None])
    estimates = {
        "amp": ub.BOSSAMP(A, prior, groups)(y),
        "vamp": ub.BOSSAMP(A, prior, groups, linear="vamp", damping=0.3, noise_variance=noise)(y),
        "recover": ub.recover(A, y, groups=5).x,
        "known support": torch.zeros_like(x).masked_scatter(support, ridge.float()),
    }
    errors = {name: float(ub.metrics.db(ub.metrics.nmse(value, x).mean())) for name, value in estimates.items()}
    print(f"{title}:", ", ".join(f"{name} {error:.1f}" for name, error in errors.items()))
    axes.barh(list(errors), list(errors.values()))
    axes.set(xlabel="mean NMSE (dB)", xlim=(-52, 1))
    axes.set_title(title, fontsize=10)
figure.savefig("hard_matrices.png")
print("Wrote hard_matrices.png")
