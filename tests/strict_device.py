"""A stand-in for an accelerator. Its tensors hold real values on the CPU, but say that they are on "mps".

Like MPS it lacks float64 and eigh, and like any accelerator it refuses mixed devices, NumPy and a CPU's generator. It
lists each call that would wait for the device. It refuses a median along an axis, as CUDA does in deterministic mode,
and a draw that names no device. It does not see inside a backward pass, or know which other kernels exist.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

DEVICE = torch.device("mps")
_WAITS = {"item", "tolist", "__bool__", "__int__", "__float__", "__index__", "equal", "allclose", "nonzero", "unique"}
_WAITS |= {"bincount", "masked_select", "linalg_svd", "linalg_cholesky", "cholesky_inverse"}
_MISSING = {"linalg_eigh", "linalg_eigvalsh"}
_DRAWS = {"rand", "randn", "randint", "randperm"}
_UNCHECKED = {"_parse_to", "_has_compatible_shallow_copy_type", "__set__", "copy_", "view_as", "expand_as"}


def _tensors(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from _tensors(value)


def _holder(tensor):
    """The mark is on the storage, so that views and parameters share it."""
    return tensor.untyped_storage() if tensor.layout == torch.strided else tensor


def _is_there(tensor):
    return getattr(_holder(tensor), "is_there", False)


def _placed(result, name):
    for tensor in _tensors([result]):
        if tensor.dtype in (torch.float64, torch.complex128):
            raise TypeError(f"{name} makes {tensor.dtype} on a device that has none.")
        _holder(tensor).is_there = True
    return result


class StrictDevice(TorchFunctionMode):
    def __init__(self):
        super().__init__()
        self.waits = []

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            name = function.__self__.__name__
            if name in ("device", "is_cpu"):
                return {"device": DEVICE, "is_cpu": False}[name] if _is_there(args[0]) else function(*args)
            if name not in ("grad", "imag"):
                return function(*args)
        if name in _UNCHECKED:
            return function(*args, **kwargs)
        if name in ("to", "cpu"):
            return self._moved(*args, *["cpu"] * (name == "cpu"), **kwargs)
        if name in _DRAWS and kwargs.get("generator") and not kwargs.get("device"):
            raise RuntimeError(f"{name} names no device, and so would follow a default one, away from its generator.")
        tensors = list(_tensors([*args, *kwargs.values()]))
        there = any(map(_is_there, tensors))
        if there:
            self._check(name, args, kwargs, tensors)
        if kwargs.get("device") is not None:
            there = torch.device(kwargs["device"]).type == DEVICE.type
            kwargs["device"] = "cpu" if there else kwargs["device"]
            if name == "as_tensor" and isinstance(args[0], Tensor):
                args = (args[0].clone(), *args[1:])
        if there and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} is given a generator of the CPU.")
        result = function(*args, **kwargs)
        return _placed(result, name) if there else result

    def _check(self, name, args, kwargs, tensors):
        if name in ("numpy", "__array__") and not kwargs.get("force"):
            raise TypeError("NumPy cannot read a tensor on the device.")
        if name in ("median", "nanmedian") and (len(args) > 1 or "dim" in kwargs):
            raise RuntimeError(f"{name} along an axis is not deterministic on the device.")
        if name in _MISSING:
            raise NotImplementedError(f"The device has no {name}.")
        indices = list(_tensors(args[1:2])) if name in ("__getitem__", "__setitem__") else []
        # A number may come from the CPU, and so may the indices into a tensor on the device.
        strays = [t for t in tensors if t.ndim and not _is_there(t) and not any(t is index for index in indices)]
        if strays:
            raise RuntimeError(f"{name} mixes the device with a CPU tensor of shape {tuple(strays[0].shape)}.")
        if name in _WAITS or name == "numpy" or any(index.dtype == torch.bool for index in indices):
            self.waits.append(name)

    def _moved(self, tensor, *args, copy=False, **kwargs):
        device, dtype = torch._C._nn._parse_to(*args, **kwargs)[:2]
        was = goes = _is_there(tensor)
        if args and isinstance(args[0], Tensor):
            goes = _is_there(args[0])
        elif device is not None:
            goes = device.type == DEVICE.type
        self.waits += ["cpu"] * (was and not goes)
        result = tensor.to(None if goes else device, dtype, copy=copy or was != goes)
        return _placed(result, "to") if goes else result
