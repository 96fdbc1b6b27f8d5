"""Signals for the tests of the spectrum prior."""

import math

import torch


def tones(*shape, count=3):
    """Sums of cosines off the grid, (..., N)."""
    *batch, n = shape
    frequencies = 0.2 + 2.7 * torch.rand(*batch, count, 1, dtype=torch.float64)
    phases = 2 * math.pi * torch.rand(*batch, count, 1, dtype=torch.float64)
    return torch.cos(frequencies * torch.arange(n) + phases).sum(-2)


def plane_waves(height, width):
    rows = torch.arange(height, dtype=torch.float64)[:, None]
    columns = torch.arange(width, dtype=torch.float64)
    return torch.cos(0.7 * rows + 0.31 * columns) + torch.cos(1.9 * columns - 0.45 * rows + 1)


def noisy(y, snr_db):
    return y + y.abs().square().mean(-1, keepdim=True).sqrt() * 10 ** (-snr_db / 20) * torch.randn_like(y)


def with_gap(n, start, length):
    mask = torch.ones(n, dtype=torch.bool)
    mask[start : start + length] = False
    return mask


def error_db(estimate, x):
    return float(10 * ((estimate - x).abs().square().sum() / x.abs().square().sum()).log10())
