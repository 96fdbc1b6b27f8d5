"""Checks of the likelihoods' arguments."""

from typing import Any

from torch import Tensor

from ..utilities.checks import check_number
from ..utilities.tensors import as_tensor


def checked_share(share: float) -> float:
    if check_number(share, "share", least=0) >= 1:
        raise ValueError(f"share must be below 1, not {share}.")
    return float(share)


def checked_reals(values: Any, name: str) -> Tensor:
    """A copy of real `values`, which may be infinite."""
    values = as_tensor(values, name).detach().clone()
    if values.is_complex() or values.isnan().any():
        raise ValueError(f"{name} must be real numbers. They hold for both parts of a complex measurement.")
    return values


def check_rows(name: str, rows: tuple[int, ...], m: int) -> None:
    """Raise a ValueError unless a setting of shape `rows` is one for all `m` measurements, or one for each."""
    if rows not in ((), (1,), (m,)):
        raise ValueError(
            f"{name} are given for {rows} rows, but there are {m} measurements. Give one, or one for each."
        )
