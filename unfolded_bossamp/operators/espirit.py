"""Coil sensitivities from the center of k-space, by ESPIRiT (Uecker and others, 2014).

Small patches of multi-coil k-space lie in a subspace. Projecting onto it is a convolution, and so a (coils, coils)
matrix at each pixel. Inside the object that matrix has an eigenvalue of one, whose eigenvector holds the sensitivities.
"""

import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..utilities.checks import check_count, check_number
from ..utilities.tensors import abs2, eigh, moved, without_autocast

_SQUARINGS = 6  # As good as 64 power iterations, and several times as fast as eigh on so many small matrices.
_ENTRIES_AT_ONCE = 2**20

# The calibration region must be twice as wide as a patch. On a real brain, 10 lines with patches of 6 lost a quarter
# of the object. Up to 16 lines, patches of 4 kept more of it than the usual 6.
_USUAL_KERNEL = 6
_SMALL_KERNEL = 4
_LEAST_REGION_FOR_USUAL = 18

USUAL_CALIBRATION = 24
USUAL_THRESHOLD = 0.02
USUAL_CROP = 0.95

_COARSE_GRID = (24, 24)  # The eigenvalues are as smooth as a patch is small.
_ABOVE_NOISE = 2
_UNEXPLAINED = 0.005  # Of the energy in the center of k-space.


def espirit(
    kspace: Tensor, mask: Tensor, calibration_width: int, kernel_width: int | None, threshold: float, crop: float
) -> Tensor:
    """Maps (..., coils, H, W) of centered `kspace` of that shape, which was measured under `mask` (..., H, W).

    At each pixel the maps have a norm of one over the coils, or are zero.
    """
    grid = kspace.shape[-2:]
    _check_settings(grid, calibration_width, kernel_width, threshold, crop)
    center = _center(kspace, calibration_width)
    _check_centered(kspace, center)
    center, is_measured = torch.broadcast_tensors(center, _center(mask, calibration_width).unsqueeze(-3))
    shape = (*center.shape[:-2], *grid)

    # From here on the slices lie on one axis.
    center = (center * is_measured).reshape(-1, *center.shape[-3:])
    center = center / center.abs().amax((-3, -2, -1), keepdim=True).clamp(min=_tiny(center))
    is_measured = is_measured.reshape(center.shape)[:, 0]
    widths = _kernel_widths(is_measured, kernel_width)

    maps = center.new_empty(*center.shape[:2], *grid)
    with without_autocast(kspace.device):
        for width in widths.unique().tolist():
            chosen = widths == width
            maps[chosen] = _maps(center[chosen], is_measured[chosen], grid, width, threshold, crop)
    return maps.view(shape)


def folded_share(kspace: Tensor, residual: Tensor, mask: Tensor) -> Tensor:
    """The share (...) of each object's pixels at which a second eigenvalue is near one, if there is calibration.

    Two places of the object then lie on one pixel, each with sensitivities of its own. Strong noise raises that
    eigenvalue too, and so do maps that do not wrap around. So it counts only if the `residual` is large in the center.
    """
    center = _center(kspace, USUAL_CALIBRATION)
    is_measured = _center(mask, USUAL_CALIBRATION)
    coils = kspace.shape[-3]
    if coils < 2 or not _has_full_square(is_measured, _LEAST_REGION_FOR_USUAL).all():
        return kspace.real.new_zeros(kspace.shape[:-3])
    own_axes = (-3, -2, -1)
    unexplained = abs2(_center(residual, USUAL_CALIBRATION)).sum(own_axes)
    inner_count = is_measured.sum((-2, -1))
    outer_count = (mask.sum((-2, -1)) - inner_count).clamp(min=1)
    by_noise = (abs2(residual).sum(own_axes) - unexplained) * inner_count / outer_count
    fits_badly = unexplained > (_ABOVE_NOISE * by_noise).maximum(_UNEXPLAINED * abs2(center).sum(own_axes))

    center = center / center.abs().amax(own_axes, keepdim=True).clamp(min=_tiny(center))
    projector = _signal_projector(_calibration_matrix(center, is_measured, _USUAL_KERNEL), USUAL_THRESHOLD)
    matrices = torch.cat(list(_pixel_matrices(projector, coils, _COARSE_GRID, _USUAL_KERNEL)), -4)
    is_one = eigh(matrices)[0][..., -2:] > USUAL_CROP
    folded, inside = is_one.sum((-3, -2)).unbind(-1)
    return fits_badly * folded / inside.clamp(min=1)


def _maps(center: Tensor, mask: Tensor, grid: torch.Size, width: int, threshold: float, crop: float) -> Tensor:
    projector = _signal_projector(_calibration_matrix(center, mask, width), threshold)
    eigenvalues, eigenvectors = _leading_eigenvectors(projector, _principal_coil(center), grid, width)
    is_inside = eigenvalues > crop
    if not is_inside.flatten(-2).any(-1).all():
        raise ValueError(
            f"ESPIRiT found no pixel with an eigenvalue above crop={crop}, so the calibration region is too small or "
            "holds no signal. Try a smaller kernel_width or crop, or pass maps of your own to MultiCoil(mask, maps)."
        )
    return torch.where(is_inside.unsqueeze(-1), eigenvectors, 0.0).movedim(-1, -3)


def _check_settings(
    grid: torch.Size, calibration_width: int, kernel_width: int | None, threshold: float, crop: float
) -> None:
    check_count(calibration_width, "calibration_width")
    needed = 2 * (_SMALL_KERNEL if kernel_width is None else check_count(kernel_width, "kernel_width"))
    if needed > min(calibration_width, *grid):
        raise ValueError(
            f"Twice kernel_width, which is {needed}, must fit into calibration_width={calibration_width} and into "
            f"k-space, whose sides are {tuple(grid)}. The shape of k-space is (..., coils, H, W)."
        )
    for name, value in (("threshold", threshold), ("crop", crop)):
        if check_number(value, name, least=0) >= 1:
            raise ValueError(f"{name} must be below 1, not {value}.")


def _kernel_widths(mask: Tensor, kernel_width: int | None) -> Tensor:
    """The side of a patch for each slice: the given one, or one that suits the slice's calibration region."""
    least = kernel_width or _SMALL_KERNEL
    if not _has_full_square(mask, 2 * least).all():
        raise ValueError(
            f"There is no calibration region: ESPIRiT needs a fully sampled block of at least {2 * least} x "
            f"{2 * least} in the center of k-space. Check that k-space is centered, try a smaller kernel_width, or "
            "pass maps of your own to MultiCoil(mask, maps)."
        )
    if kernel_width is not None:
        return torch.full(mask.shape[:-2], kernel_width, device=mask.device)
    return torch.where(_has_full_square(mask, _LEAST_REGION_FOR_USUAL), _USUAL_KERNEL, _SMALL_KERNEL)


def _has_full_square(mask: Tensor, side: int) -> Tensor:
    if side > min(mask.shape[-2:]):
        return mask.new_zeros(mask.shape[:-2])
    return _patches(mask, side).all(-1).any(-1)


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


def _calibration_matrix(center: Tensor, mask: Tensor, width: int) -> Tensor:
    """(..., patches, coils * width^2). A patch with a missing sample is a row of zeros."""
    is_complete = _patches(mask, width).all(-1)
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
    mixture = eigh(samples @ samples.mH)[1][..., -1]
    largest = mixture.gather(-1, mixture.abs().argmax(-1, keepdim=True))
    return mixture * largest.sgn().conj()  # An eigenvector's own phase is arbitrary.


def _leading_eigenvectors(projector: Tensor, reference: Tensor, grid: torch.Size, width: int) -> tuple[Tensor, Tensor]:
    """The largest eigenvalue (..., H, W) of each pixel's matrix, and its eigenvector (..., H, W, coils)."""
    eigenvalues = []
    eigenvectors = []
    for matrices in _pixel_matrices(projector, reference.shape[-1], grid, width):
        values, vectors = _power_method(matrices, reference[..., None, None, :])
        eigenvalues.append(values)
        eigenvectors.append(vectors)
    return torch.cat(eigenvalues, -2), torch.cat(eigenvectors, -3)


def _pixel_matrices(projector: Tensor, coils: int, grid: Sequence[int], width: int) -> Iterator[Tensor]:
    """(..., rows, W, coils, coils), some rows of the picture at a time."""
    batch = projector.shape[:-2]
    # The axes c and d are coils, p and q are rows of a patch, and r and s are its columns.
    projector = projector.reshape(*batch, coils, width, width, coils, width, width) / width**2
    down = _waves(grid[0], width, projector)
    across = _waves(grid[1], width, projector)
    by_row = torch.einsum("...cprdqs,hpq->...hrscd", projector, down)

    rows_at_once = max(1, _ENTRIES_AT_ONCE // (math.prod(batch) * grid[1] * coils**2))
    for rows in by_row.split(rows_at_once, -5):
        yield torch.einsum("...hrscd,wrs->...hwcd", rows, across).contiguous()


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
