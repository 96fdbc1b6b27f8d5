"""Small seeded problems for the tests, made without the package."""

import numpy as np
import torch
from scipy.integrate import solve_ivp


def matrix(*shape, dtype=torch.float64):
    A = torch.randn(*shape, dtype=dtype)
    return A / A.norm(dim=-2, keepdim=True)


def ill_conditioned(m, n, dtype=torch.float64):
    U, V = (torch.linalg.qr(torch.randn(side, m, dtype=dtype))[0] for side in (m, n))
    A = (U * torch.logspace(0, -2, m)) @ V.mH
    return A / A.norm(dim=0)


def signals(*shape, size=4, active=4, blocks=None, binary=False, dtype=torch.float64):
    """Exactly `active` groups of `size` are nonzero; with `blocks`, the same ones in each."""
    *batch, n = shape
    support = (torch.rand(*batch, n // size).argsort(-1) < active).repeat_interleave(size, -1)
    if blocks:
        support = support.unsqueeze(-2).expand(*batch, blocks, n)
    return support.to(dtype) if binary else support * torch.randn(support.shape, dtype=dtype)


def measure(A, x, snr_db=30):
    """Measurements, and the noise variance of each vector."""
    clean = A(x) if callable(A) else (A * x.unsqueeze(-2)).sum(-1)
    noise = clean.abs().square().mean(-1) * 10 ** (-snr_db / 10)
    return clean + noise.sqrt().unsqueeze(-1) * torch.randn_like(clean), noise


def small(count=5, dtype=torch.float64, snr_db=30):
    """A 48 x 96 matrix, signals with 4 of 24 groups of 4 active, and their measurements."""
    A, x = matrix(48, 96, dtype=dtype), signals(count, 96, dtype=dtype)
    return A, x, measure(A, x, snr_db)[0]


def error_db(estimate, truth):
    estimate, truth = torch.as_tensor(estimate).detach(), torch.as_tensor(truth)
    return float(10 * ((estimate - truth).abs().square().sum(-1) / truth.abs().square().sum(-1)).mean().log10())


def told_the_support(A, y, x, noise):
    """The posterior mean for unit Gaussian nonzeros whose places are known."""
    B = A * (x != 0).unsqueeze(-2)
    gram = B.mH @ B + noise[..., None, None] * torch.eye(A.shape[-1])
    return torch.linalg.solve(gram, (B.mH @ y.unsqueeze(-1)).squeeze(-1))


def lorenz(finite_differences=False, degree=4, step=0.005):
    """All monomials up to that degree along an orbit, its three derivatives, and their true terms."""
    powers = [power for power in np.ndindex(6, 6, 6) if sum(power) <= degree]
    terms = np.zeros((3, len(powers)))
    equations = (
        {(1, 0, 0): -10, (0, 1, 0): 10},
        {(1, 0, 0): 28, (0, 1, 0): -1, (1, 0, 1): -1},
        {(0, 0, 1): -8 / 3, (1, 1, 0): 1},
    )
    for row, equation in enumerate(equations):
        terms[row, [powers.index(power) for power in equation]] = list(equation.values())

    def monomials(state):
        return np.prod(state[..., None, :] ** np.array(powers), -1)

    times = np.arange(0, 5, step)
    orbit = solve_ivp(lambda _, s: terms @ monomials(s), (0, 5), [-7, 9, 25], t_eval=times, rtol=1e-9).y
    library = monomials(orbit.T)
    if finite_differences:
        return library, np.gradient(orbit, times, axis=1, edge_order=2), terms
    return library, terms @ library.T + np.random.default_rng(0).normal(size=orbit.shape), terms
