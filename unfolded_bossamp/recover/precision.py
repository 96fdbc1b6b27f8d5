"""Working in float32 where float64 would be twice as slow, and no more exact."""

import dataclasses

import torch
from torch import Tensor

from .._tensors import with_precision
from ..solver import Result
from ..solver.batches import map_leaves
from .request import Data, energy_of, per_problem


def in_single_precision(data: Data) -> Data:
    """The data as they are, if their units need the range of float64."""
    operator, y, noise = data
    dtype = torch.complex64 if operator.is_complex else torch.float32
    single = Data(operator.at_precision(dtype), with_precision(y, dtype), None if noise is None else noise.float())
    peaks, energy = single.y.nan_to_num(0.0).abs().amax(-1), energy_of(single.operator, torch.float32)
    vanished = ((peaks == 0) & y.nan_to_num(0.0).any(-1)).any() or not energy.any()
    sizes = torch.cat([peaks.flatten(), energy.sqrt().flatten().to(peaks.device)])
    return data if vanished or not ((sizes == 0) | ((sizes > 1e-6) & (sizes < 1e6))).all() else single


def in_precision(result: Result, dtype: torch.dtype) -> Result:
    def convert(values: Tensor) -> Tensor:
        return with_precision(values, dtype) if values.is_floating_point() or values.is_complex() else values

    return dataclasses.replace(result, **map_leaves(convert, per_problem(result) | {"prior": result.prior}))
