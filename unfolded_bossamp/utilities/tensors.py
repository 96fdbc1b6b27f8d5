"""Small tensor helpers that every part shares."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

_PACKAGE = __name__.partition(".")[0]


def as_tensor(value: Any, name: str, *, device: torch.device | None = None) -> Tensor:
    """A floating or complex tensor from a tensor, an array, a list or a number.

    Arrays are copied. Plain Python numbers are doubles where `device` has them, and integers take torch's default type.
    """
    if not isinstance(value, Tensor):
        try:
            array = np.asarray(value)
        except ValueError:
            raise ValueError(f"{name} is ragged: give every row the same length.") from None
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be a tensor, an array or a list of numbers, not {_kind(value)}.")
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries. Fill them or leave them out.")
        copy = np.array(array, dtype=_type_for_torch(array.dtype), order="C")
        value = moved(torch.from_numpy(copy), device)
    if value.is_floating_point() or value.is_complex():
        return value
    return value.to(torch.get_default_dtype())


def _type_for_torch(dtype: np.dtype) -> np.dtype:
    """torch has no long doubles, and takes only the machine's own byte order."""
    widest = {"f": np.dtype("f8"), "c": np.dtype("c16")}.get(dtype.kind, dtype)
    if dtype.itemsize > widest.itemsize:
        return widest
    return dtype.newbyteorder("=")


def _kind(value: Any) -> str:
    return f"an array of {value.dtype}" if isinstance(value, np.ndarray) else type(value).__name__


def real_type(dtype: torch.dtype) -> torch.dtype:
    """The real type of the same precision, but never below float32."""
    return torch.float64 if dtype in (torch.float64, torch.complex128) else torch.float32


def complex_type(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(real_type(dtype), torch.complex64)


def with_precision(value: Tensor, dtype: torch.dtype) -> Tensor:
    """`value` at the precision of `dtype`; real stays real and complex stays complex."""
    if value.dtype == dtype and dtype in (torch.float32, torch.float64):
        return value
    return value.to(complex_type(dtype) if value.is_complex() else real_type(dtype))


def abs2(value: Tensor) -> Tensor:
    """|value|^2, with a finite gradient at zero."""
    return value.real.square() + value.imag.square() if value.is_complex() else value * value


def norm(value: Tensor, axes: tuple[int, ...]) -> Tensor:
    """Over these trailing axes. On a CPU, torch's own takes twenty times as long for complex numbers."""
    if value.is_complex():
        value = torch.view_as_real(value.resolve_conj())
        axes = (*(axis - 1 for axis in axes), -1)
    return torch.linalg.vector_norm(value, dim=axes)


def inner(left: Tensor, right: Tensor) -> Tensor:
    """The real part of conj(left) right, entry by entry."""
    if left.is_complex() or right.is_complex():
        return (left.conj() * right).real
    return left * right


def by_parts(real_map: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
    """Apply a real linear map to a tensor that may be complex."""
    if value.is_complex():
        return torch.complex(real_map(value.real), real_map(value.imag))
    return real_map(value)


def fixed_signs(count: int, dtype: torch.dtype, device: torch.device | None) -> Tensor:
    """Signs without a pattern, from a hash. Unlike random ones they can be made under any transform or trace."""
    index = torch.arange(count, device=device) % 65_521
    return (1 - 2 * ((index * index * 48_271 + index * 16_807) % 65_521 % 2)).to(dtype)


def is_plain(value: Tensor) -> bool:
    """Whether `value` has values to look at: it is not being traced, transformed or on the meta device."""
    return not (
        torch.compiler.is_compiling() or value.is_meta or torch._C._functorch.is_functorch_wrapped_tensor(value)
    )


def count_or(flags: Tensor, otherwise: int) -> int:
    """The most true flags of any vector, where looking is free: on a CPU, outside a trace. It may only save work."""
    if flags.is_cpu and is_plain(flags):
        return int(flags.numpy().sum(-1).max(initial=0))
    return otherwise


def without_autocast(device: torch.device | None) -> AbstractContextManager[Any]:
    """Half-precision products would keep the iterates from settling, and their sums of L-values overflow."""
    kind = "cpu" if device is None else device.type
    if kind != "meta" and torch.is_autocast_enabled(kind):
        return torch.autocast(kind, enabled=False)
    return nullcontext()


class Module(nn.Module):
    """A module on which `.to(dtype)` changes the precision alone: real stays real and complex stays complex.

    Only an operator's entries are ever stored in half precision. A variance needs the range of float32.
    """

    stores_half = False

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def convert_real(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point():
                return fn(tensor)
            target = fn(tensor.new_empty(0, dtype=torch.float32))
            if target.dtype in (torch.float16, torch.bfloat16) and not self.stores_half:
                return tensor.to(target.device, torch.float32)
            if tensor.dtype == torch.float64 and not (has_doubles(target.device) or target.is_meta):
                tensor = tensor.float()
            result = fn(tensor)
            return result.real.contiguous() if result.is_complex() else result

        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return convert_real(tensor)
            pairs = torch.view_as_real(tensor.resolve_conj())
            new = convert_real(pairs)
            return tensor if new is pairs else torch.view_as_complex(with_precision(new, new.dtype).contiguous())

        for child in self.children() if recurse else ():
            child._apply(fn if isinstance(child, Module) else convert)
        return super()._apply(convert, recurse=False)


def modules_of(module: nn.Module) -> list[nn.Module]:
    """Every solve asks several times, and torch's own walks would take a tenth of a small one."""
    parts = [module]
    for child in module._modules.values():
        if child is not None:
            parts += modules_of(child)
    return parts


def is_built_in(module: nn.Module) -> bool:
    """Whether its class is this package's own, and not a user's."""
    return type(module).__module__.startswith(f"{_PACKAGE}.")


def has_hooks(module: nn.Module) -> bool:
    return bool(module._forward_hooks or module._forward_pre_hooks)


def has_doubles(device: torch.device | None) -> bool:
    """Whether float64 is known to work there. MPS lacks it."""
    return device is None or device.type in ("cpu", "cuda")


def moved(value: Tensor, device: torch.device | None) -> Tensor:
    """`value` on `device`, in single precision if that has no double."""
    if value.dtype in (torch.float64, torch.complex128) and not has_doubles(device):
        value = with_precision(value, torch.float32)
    return value.to(device)


def widened(value: Tensor) -> Tensor:
    """`value` at the best precision that its device has."""
    return with_precision(value, torch.float64 if has_doubles(value.device) else torch.float32)


def eigh(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Hermitian matrices. MPS has no such routine, so there the CPU does it."""
    if has_doubles(matrix.device) or matrix.is_meta:
        return torch.linalg.eigh(matrix)
    values, vectors = torch.linalg.eigh(matrix.cpu())
    return values.to(matrix.device), vectors.to(matrix.device)


def uniform_like(like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = generator.device if generator else like.device
    return torch.rand(like.shape, dtype=real_type(like.dtype), device=device, generator=generator).to(like.device)


def normal_like(like: Tensor, generator: torch.Generator | None) -> Tensor:
    device = generator.device if generator else like.device
    return torch.randn(like.shape, dtype=like.dtype, device=device, generator=generator).to(like.device)


def median_of_positive(values: Tensor) -> Tensor:
    """The lower median (..., 1) of each vector's positive entries. torch's own refuses deterministic mode on CUDA."""
    count = (values > 0).sum(-1, keepdim=True)
    return values.sort(descending=True).values.gather(-1, count // 2)
