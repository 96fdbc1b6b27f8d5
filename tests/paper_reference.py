"""Algorithms 2, 3 and 4 of Mayer and Goertz in slow NumPy, in the paper's own variables, with its misprints mended."""

import numpy as np


def binary(u, beta, prior_l_value):
    """F, G and the innovation L-value."""
    innovation = (1 - 2 * u) / (2 * beta)
    F = 1 / (1 + np.exp(np.minimum(innovation + prior_l_value, 700)))
    return F, F - F**2, innovation


def gaussian(u, beta, prior_l_value, variance=1.0):
    q = variance / beta
    m = np.sqrt(1 + q) * np.exp(np.minimum(prior_l_value - u**2 / (2 * beta) * q / (1 + q), 600))
    M = q / (1 + q) / (1 + m)
    F = u * M
    innovation = np.log((beta + variance) / beta) / 2 - u**2 * variance / (2 * beta * (beta + variance))
    return F, beta * M + m * F**2, innovation


def group_update(innovation, labels):
    extrinsic = np.zeros_like(innovation)
    for b, n in np.ndindex(innovation.shape):
        others = np.tile(labels == labels[n], (len(innovation), 1))
        others[b, n] = False
        extrinsic[b, n] = innovation[others].sum()
    return extrinsic


def iterates(A, y, denoiser, density, labels, immediate=False, damping=0.0, tol=1e-4, max_iter=100):
    """Every iterate (T, B, N) for matrices A (B, M, N) with unit columns, and y (B, M)."""
    blocks, m, n = A.shape
    first = np.log((1 - density) / density) * np.ones((blocks, n))
    x, r, l_value, history = np.zeros((blocks, n)), y.copy(), first, []
    while True:
        u = np.array([x[b] + A[b].T @ r[b] for b in range(blocks)])
        beta = (r**2).sum(1, keepdims=True) / m
        updated = first + group_update(denoiser(u, beta, l_value)[2], labels)
        F, G, _ = denoiser(u, beta, updated if immediate else l_value)
        residual = np.array([y[b] - A[b] @ F[b] + r[b] * (G[b] / beta[b]).sum() / m for b in range(blocks)])
        previous, l_value = x, updated
        x, r = damping * x + (1 - damping) * F, damping * r + (1 - damping) * residual
        history.append(x)
        if np.linalg.norm(x - previous) <= tol * np.linalg.norm(previous) or len(history) == max_iter:
            return np.array(history)
