"""Coil sensitivities from the center of k-space, by ESPIRiT (Uecker and others, 2014).

Small patches of multi-coil k-space lie in a subspace. Projecting onto it is a convolution, and so a (coils, coils)
matrix at each pixel. Inside the object that matrix has an eigenvalue of one, whose eigenvector holds the sensitivities.
"""

import math

import torch
from torch import Tensor

from .._checks import check_count, check_number
from .._tensors import abs2, moved, without_autocast

_SQUARINGS = 6  # As good as 64 power iterations, and several times as fast as eigh on so many small matrices.
_ENTRIES_AT_ONCE = 2**20


def espirit(
    kspace: Tensor, mask: Tensor, calibration_width: int, kernel_width: int, threshold: float, crop: float
) -> Tensor:
    """Maps (..., coils, H, W) of centered `kspace` of that shape, which was measured under `mask` (..., H, W).

    At each pixel the maps have a norm of one over the coils, or are zero.
    """
    _check_settings(kspace.shape[-2:], calibration_width, kernel_width, threshold, crop)
    with without_autocast(kspace.device):
        center = _center(kspace, calibration_width)
        center_mask = _center(mask, calibration_width)
        _check_centered(kspace, center)
        center = center * center_mask.unsqueeze(-3)
        center = center / center.abs().amax((-3, -2, -1), keepdim=True).clamp(min=_tiny(center))

        patches = _complete_patches(center, center_mask, kernel_width)
        projector = _signal_projector(patches, threshold)
        eigenvalues, maps = _leading_eigenvectors(projector, _principal_coil(center), kspace.shape[-2:], kernel_width)

    is_inside = eigenvalues > crop
    if not is_inside.flatten(-2).any(-1).all():
        raise ValueError(
            f"ESPIRiT found no pixel with an eigenvalue above crop={crop}, so the calibration region is too small or "
            "holds no signal. Try a smaller kernel_width or crop, or pass maps of your own to MultiCoil(mask, maps)."
        )
    return torch.where(is_inside.unsqueeze(-1), maps, 0.0).movedim(-1, -3).contiguous()


def _check_settings(grid: torch.Size, calibration_width: int, kernel_width: int, threshold: float, crop: float) -> None:
    check_count(calibration_width, "calibration_width")
    if check_count(kernel_width, "kernel_width") > min(calibration_width, *grid):
        raise ValueError(
            f"kernel_width={kernel_width} must fit into calibration_width={calibration_width} and into k-space, "
            f"whose sides are {tuple(grid)}. The shape of k-space is (..., coils, H, W)."
        )
    for name, value in (("threshold", threshold), ("crop", crop)):
        if check_number(value, name, least=0) >= 1:
            raise ValueError(f"{name} must be below 1, not {value}.")


def _center(array: Tensor, width: int) -> Tensor:
    """The square of this `width` around zero frequency, or as much of it as there is."""
    for axis in (-2, -1):
        side = array.shape[axis]
        length = min(width, side)
        array = array.narrow(axis, side // 2 - length // 2, length)
    return array


def _check_centered(kspace: Tensor, center: Tensor) -> None:
    at_corner = kspace[..., 0, 0].abs().amax(-1)
    in_center = center.abs().amax((-3, -2, -1))
    if ((at_corner > in_center) & (in_center > 0)).any():
        raise ValueError(
            "This k-space is stronger in its corner than in its center, so it is not centered. "
            "Pass fftshift(kspace) over the last two axes, and the mask likewise."
        )


def _complete_patches(center: Tensor, mask: Tensor, width: int) -> Tensor:
    """The calibration matrix (..., patches, coils * width^2). A patch with a missing sample is a row of zeros."""
    is_complete = _patches(mask, width).all(-1)
    found = int(is_complete.sum(-1).min())
    needed = width**2
    if found < needed:
        side = 2 * width - 1
        raise ValueError(
            f"There is no calibration region: ESPIRiT needs a fully sampled block of at least {side} x {side} in the "
            f"center of k-space, or {needed} complete patches of {width} x {width}, and the mask has {found}. Check "
            "that k-space is centered, try a smaller kernel_width, or pass maps of your own to MultiCoil(mask, maps)."
        )
    patches = _patches(center, width).movedim(-3, -2).flatten(-2)
    return patches * is_complete.unsqueeze(-1)


def _patches(array: Tensor, width: int) -> Tensor:
    """From (..., H, W) to (..., patches, width^2)."""
    windows = array.unfold(-2, width, 1).unfold(-2, width, 1)
    return windows.flatten(-2).flatten(-3, -2)


def _signal_projector(patches: Tensor, threshold: float) -> Tensor:
    """The projector onto the span of the patches, without the directions that only noise has."""
    _, strengths, directions = torch.linalg.svd(patches, full_matrices=False)
    is_signal = strengths > threshold * strengths[..., :1]
    kernels = directions * is_signal.unsqueeze(-1)
    return kernels.mT @ kernels.conj()


def _principal_coil(center: Tensor) -> Tensor:
    """The mixture of coils (..., coils) that sees the most. It sees the whole object, so its phase is smooth."""
    samples = center.flatten(-2)
    mixture = torch.linalg.eigh(samples @ samples.mH).eigenvectors[..., -1]
    largest = mixture.gather(-1, mixture.abs().argmax(-1, keepdim=True))
    return mixture * largest.sgn().conj()  # An eigenvector's own phase is arbitrary.


def _leading_eigenvectors(projector: Tensor, reference: Tensor, grid: torch.Size, width: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue (..., H, W) of each pixel's matrix, and its eigenvector (..., H, W, coils)."""
    coils = reference.shape[-1]
    batch = projector.shape[:-2]
    # The axes c and d are coils, p and q are rows of a patch, and r and s are its columns.
    projector = projector.reshape(*batch, coils, width, width, coils, width, width) / width**2
    down = _waves(grid[0], width, projector)
    across = _waves(grid[1], width, projector)
    by_row = torch.einsum("...cprdqs,hpq->...hrscd", projector, down)

    rows_at_once = max(1, _ENTRIES_AT_ONCE // (math.prod(batch) * grid[1] * coils**2))
    eigenvalues = []
    eigenvectors = []
    for rows in by_row.split(rows_at_once, -5):
        matrices = torch.einsum("...hrscd,wrs->...hwcd", rows, across).contiguous()
        values, vectors = _power_method(matrices, reference[..., None, None, :])
        eigenvalues.append(values)
        eigenvectors.append(vectors)
    return torch.cat(eigenvalues, -2), torch.cat(eigenvectors, -3)


def _waves(side: int, width: int, like: Tensor) -> Tensor:
    """exp(2 pi i position (p - q) / side), for each position from the center and each pair of offsets in a patch."""
    position = torch.arange(side, dtype=torch.float64, device="cpu") - side // 2
    offset = torch.arange(width, dtype=torch.float64, device="cpu")
    angle = 2 * math.pi / side * position[:, None, None] * (offset[:, None] - offset)
    return moved(torch.exp(1j * angle), like.device).to(like.dtype)


def _power_method(matrices: Tensor, start: Tensor) -> tuple[Tensor, Tensor]:
    """The leading eigenvalue and eigenvector. The vector's inner product with `start` is real and positive."""
    power = matrices
    for _ in range(_SQUARINGS):
        trace = power.diagonal(dim1=-2, dim2=-1).real.sum(-1).clamp(min=_tiny(power))
        power = power * trace.reciprocal()[..., None, None]
        power = power @ power
    vectors = (power * start.unsqueeze(-2)).sum(-1)
    vectors = vectors / abs2(vectors).sum(-1, keepdim=True).sqrt().clamp(min=_tiny(power))
    images = (matrices * vectors.unsqueeze(-2)).sum(-1)
    return torch.linalg.vecdot(vectors, images).real, vectors


def _tiny(like: Tensor) -> float:
    return torch.finfo(like.dtype).tiny
