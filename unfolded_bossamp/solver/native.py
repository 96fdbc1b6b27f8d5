"""Real AMP on one dense matrix, without gradients, through the compiled loop of `kernel.c`.

Between an iteration's two matrix products, torch makes some fifty passes over the estimate, each a call and a trip to
memory. The kernel does the same for one problem after another, within the cache. For a few vectors it also makes the
products. It steps aside wherever it could not give what the layers would, and where it was not built.
"""

import importlib
import importlib.util
from collections.abc import Hashable
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules import module as all_modules

from ..denoisers import SparseDenoiser
from ..denoisers.entrywise import LEAST_NONZEROS, MOST_DENSITY
from ..likelihoods import Gaussian
from ..operators import Dense, Operator
from ..priors.base import l_value_of
from ..priors.components import LEAST_WEIGHT
from ..priors.tally import INERTIA
from ..stages.amp import AMP, MOST_SHARE
from ..structures import Groups, Joint, OverlappingGroups, Structure
from ..structures.base import Unstructured
from ..utilities.tensors import has_hooks, is_built_in
from .frame import Frame, Measured
from .loop import NEGLIGIBLE_SHIFT, NEGLIGIBLE_STEP, Driver, by_error, keep_freed_memory
from .result import Result

_KERNEL = f"{__package__}.kernel"
kernel: Any = importlib.import_module(_KERNEL) if importlib.util.find_spec(_KERNEL) else None

#: The sets of vector instructions that the kernel may use here. It takes the last. Without a kernel there are none.
VARIANTS: tuple[str, ...] = kernel.variants() if kernel else ()

_FEW_VECTORS = 6  # Up to so many, the kernel's one pass over the matrix for each beats torch's two for all.
_ITERATIONS_A_CALL = 256  # Between two calls, Python can be interrupted.
_UNKNOWNS_AT_ONCE = 2**19  # Their state stays in the cache.

_SETTINGS = ("size", "immediate", "tunes_noise")  # What the kernel takes from the parts, besides their tensors.

Job = dict[str, Any]


def run(layers: nn.ModuleList, driver: Driver, frame: Frame) -> Result | None:
    """What `driver` would give before it rescues any problem, or None if the kernel cannot serve."""
    y, operator = frame.measured.y, frame.prepared.operator
    if not VARIANTS or driver.history or not _is_unobserved(y, operator):
        return None
    network = _network_for(layers, (y.dtype, operator.shape[1], frame.prepared.step.shape[-1]))
    problems = None if network is None else _problems(network, driver, frame)
    if network is None or problems is None:
        return None

    keep_freed_memory()
    job = network | problems
    count, blocks, n = job["x"].shape
    at_once = max(1, _UNKNOWNS_AT_ONCE // (blocks * n))
    for first in range(0, count, at_once):
        some = {name: job[name][first : first + at_once] for name in _OF_EACH if name in job}
        _iterate(job | some, operator.matrix.detach(), len(driver.steps))
    return _result(job, frame.measured, driver.axes)


def _iterate(job: Job, matrix: Tensor, depth: int) -> None:
    """The problems that still run are in the first slots of `residual` and `look`, and `order` says which they are."""
    running, blocks, _ = job["x"].shape
    job["order"] = np.arange(running, dtype=np.int64)
    job["residual"] = job["y"].copy()
    job["look"] = np.zeros_like(job["x"])  # Into the kernel it takes A^T r, and out of it x.
    workers = (torch.get_num_threads(), len(VARIANTS) - 1)

    iteration = 0
    if running * blocks > _FEW_VECTORS or not matrix.is_contiguous():
        residuals = torch.from_numpy(job["residual"]).flatten(0, 1)
        looks = torch.from_numpy(job["look"]).flatten(0, 1)
        few = _FEW_VECTORS if matrix.is_contiguous() else 0
        while iteration < depth and running * blocks > few:
            residual, look = residuals[: running * blocks], looks[: running * blocks]
            if iteration:
                residual.addmm_(look, matrix.T, alpha=-1)
            torch.mm(residual, matrix, out=look)
            running = kernel.advance(job, iteration, iteration + 1, running, False, *workers)
            iteration += 1

    job["matrix"] = matrix.numpy(force=True)
    while iteration < depth and running:
        end = min(depth, iteration + _ITERATIONS_A_CALL)
        running = kernel.advance(job, iteration, end, running, True, *workers)
        iteration = end


def _is_unobserved(y: Tensor, operator: Operator) -> bool:
    """Whether it is a real problem on one matrix, whose tensors nobody follows: no trace, transform, mode or hook."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active():
        return False
    if torch._C._len_torch_dispatch_stack() or torch._C._len_torch_function_stack():
        return False
    if torch.autograd.forward_ad._current_level >= 0:
        return False
    if all_modules._global_forward_hooks or all_modules._global_forward_pre_hooks:
        return False
    if torch.backends.mkldnn.matmul.fp32_precision not in ("none", "ieee"):  # type: ignore[attr-defined]
        return False  # Rounded products put a tolerance out of reach, which only the driver notices.

    if not isinstance(operator, Dense) or not is_built_in(operator) or has_hooks(operator):
        return False
    matrix = operator.matrix
    if matrix.ndim > 2 or y.is_complex() or not y.numel():
        return False
    return all(_can_be_read(tensor) for tensor in (y, matrix))


def _can_be_read(tensor: Tensor) -> bool:
    needs_gradient = tensor.requires_grad and torch.is_grad_enabled()
    return tensor.is_cpu and tensor.__class__ in (Tensor, nn.Parameter) and not needs_gradient


class _Contents(NamedTuple):
    """All that the layers' numbers are made of."""

    parts: list[Any]
    settings: list[Any]
    tensors: list[Tensor]


class _Kept:
    """A solver's layers as the kernel takes them, for each kind of problem. Working them out outlasts a small solve.

    A fused optimizer and `.data` write without a trace. So the bytes themselves are compared, through views of them.
    """

    def __init__(self, contents: _Contents) -> None:
        self.parts = contents.parts
        self.settings = contents.settings
        self.addresses = list(map(Tensor.data_ptr, contents.tensors))
        self.views: list[Any] = [tensor.detach().numpy() for tensor in contents.tensors]
        self.bytes = b"".join(self.views)
        self.networks: dict[Hashable, Job | None] = {}

    def holds_for(self, contents: _Contents) -> bool:
        if (self.parts, self.settings) != (contents.parts, contents.settings):
            return False
        return self.addresses == list(map(Tensor.data_ptr, contents.tensors)) and self.bytes == b"".join(self.views)


_KEPT: WeakKeyDictionary[nn.Module, _Kept] = WeakKeyDictionary()


def _network_for(layers: nn.ModuleList, kind: tuple[torch.dtype, int, int]) -> Job | None:
    """For problems of this `kind`, which are the arguments of `_network`."""
    contents = _contents_of(layers)
    if contents is None or (torch.is_grad_enabled() and any(tensor.requires_grad for tensor in contents.tensors)):
        return None
    kept = _KEPT.get(layers)
    if kept is None or not kept.holds_for(contents):
        if not all(map(_has_native_parts, layers)):
            return None
        if not all(_can_be_read(tensor) and tensor.is_contiguous() for tensor in contents.tensors):
            return None
        kept = _KEPT[layers] = _Kept(contents)

    if kind not in kept.networks:
        with torch.no_grad():
            kept.networks[kind] = _network(list(layers), *kind)
    return kept.networks[kind]


def _contents_of(layers: nn.ModuleList) -> _Contents | None:
    """None if a part has a hook, or a `forward` of its own. torch's own walks would take as long as the solve."""
    parts, settings, tensors = [], [], []
    waiting: list[Any] = list(layers)
    while waiting:
        part = waiting.pop()
        if part is None:
            continue
        attributes = vars(part)
        if part._forward_hooks or part._forward_pre_hooks or "forward" in attributes:
            return None
        parts.append(part)
        waiting += part._modules.values()
        tensors += part._parameters.values()
        tensors += part._buffers.values()
        for name in _SETTINGS:
            if name in attributes:
                settings.append(attributes[name])
    return _Contents(parts, settings, [tensor for tensor in tensors if tensor is not None])


def _has_native_parts(layer: Any) -> bool:
    is_amp = isinstance(layer.linear, AMP) and isinstance(layer.likelihood, Gaussian)
    return is_amp and isinstance(layer.denoiser, SparseDenoiser) and all(map(is_built_in, layer.modules()))


def _network(layers: list[Any], dtype: torch.dtype, n: int, columns: int) -> Job | None:
    """With one number for all entries where that will do: that is if the `columns` have one norm, and the prior too."""
    first = layers[0]
    memberships = _memberships(first.structure, n)
    priors = [_prior_rows(layer.denoiser, dtype) for layer in layers]
    if memberships is None or any(rows is None for rows in priors) or not _are_alike(layers, priors, n):
        return None
    width = max(columns, *(rows.shape[-1] for rows in priors if rows is not None))
    scales = [[layer.current(name, dtype) for name in layer.value_names] for layer in layers]
    density, _ = first.prior.parameters_at(dtype)
    extrinsic, _ = first.structure.first_messages(torch.zeros(1, n, dtype=dtype), l_value_of(density))
    return memberships | {
        "first_support": density.numpy().copy(),
        "first_extrinsic": extrinsic.numpy(),
        "scales": torch.tensor(scales, dtype=dtype).numpy(),
        "priors": torch.stack([rows.expand(-1, width) for rows in priors if rows is not None]).numpy(),
        "is_immediate": first.denoiser.immediate,
        "tunes_noise": first.linear.tunes_noise,
        "tunes_prior": first.denoiser.is_tuned,
        "groups_per_entry": first.structure.groups_per_entry,
        "most_share": MOST_SHARE,
        "inertia": INERTIA,
        "least_weight": LEAST_WEIGHT,
        "least_density": LEAST_NONZEROS / n,
        "most_density": MOST_DENSITY,
    }


def _are_alike(layers: list[Any], priors: list[Any], n: int) -> bool:
    """Whether the layers differ only in their numbers, as they do unless the user has exchanged parts."""

    def design(layer: Any, rows: Tensor) -> tuple[Any, ...]:
        memberships = _memberships(layer.structure, n) or {}
        groups = [np.asarray(values).tobytes() for values in memberships.values()]
        denoiser = layer.denoiser
        return groups, len(rows), denoiser.problem_axes, denoiser.immediate, denoiser.is_tuned, layer.linear.tunes_noise

    designs = list(map(design, layers, priors))
    return all(other == designs[0] for other in designs)


def _prior_rows(denoiser: SparseDenoiser, dtype: torch.dtype) -> Tensor | None:
    """The L-value, and each component's weight, variance and mean, as rows of one number or of one for each entry."""
    prior = denoiser.prior
    density, parameters = prior.parameters_at(dtype)
    mixture = prior.as_mixture(density, **parameters)
    if mixture is None or prior.per_problem_names(1):
        return None
    weights, variances, means = torch.broadcast_tensors(*mixture)
    columns = [l_value_of(density), *weights.unbind(-1), *variances.unbind(-1), *means.unbind(-1)]
    rows = torch.stack(torch.broadcast_tensors(*columns)).reshape(len(columns), -1)
    if denoiser.tuning is None:
        return rows
    # The kernel tunes one mixture around zero for all entries, and applies nothing learned on top of that.
    is_centered = parameters.keys() == {"weights", "variances"}
    is_plain = denoiser.tuning.bands is None and not denoiser.has_sure_entries and not list(prior.parameters())
    return rows if is_centered and is_plain and rows.shape[-1] == 1 else None


def _memberships(structure: Structure, n: int) -> Job | None:
    """Within a block: the size of consecutive groups, or else the entry and the group of each membership."""
    inner = structure.groups if isinstance(structure, Joint) else structure
    none = np.arange(0, dtype=np.int64)
    unstructured = {"overlaps": False, "run_length": 0, "entry": none, "group": none}
    if isinstance(inner, OverlappingGroups):
        return unstructured | {
            "overlaps": True,
            "entry": inner.entry.numpy().copy(),
            "group": inner.group.numpy().copy(),
        }
    if not isinstance(inner, Groups):
        return unstructured if isinstance(inner, Unstructured) else None
    if inner.labels is None:
        return unstructured | {"run_length": inner.size}
    return unstructured | {"entry": np.arange(n, dtype=np.int64), "group": inner.labels.numpy().copy()}


#: The arrays with one row for each problem.
_OF_EACH = ("y", "floor", "x", "variance", "support", "extrinsic", "noise", "iterations", "status", "messages", "tuned")


def _problems(network: Job, driver: Driver, frame: Frame) -> Job | None:
    """The batch as (problems, blocks, entries), and how its problems stop. All-zero vectors are left to the layers."""
    y = np.ascontiguousarray(frame.measured.y.numpy(force=True))
    blocks = y.shape[-2] if driver.axes == 2 else 1
    y = y.reshape(-1, blocks, y.shape[-1])
    power = np.einsum("pbm,pbm->pb", y, y) / y.shape[-1]
    if not power.all():
        return None

    limits = np.finfo(y.dtype)
    count = len(y)
    shape = (count, blocks, frame.prepared.operator.shape[1])
    _, prior_rows, width = network["priors"].shape
    job = {
        "y": y,
        "floor": (power * limits.eps**2).clip(limits.tiny, limits.max),
        "step": np.full(width, frame.prepared.step.numpy(force=True), y.dtype),
        "blind": np.full(width, frame.prepared.blind.numpy(force=True), y.dtype),
        "x": np.zeros(shape, y.dtype),
        "variance": np.empty(shape, y.dtype),
        "support": np.full(shape, network["first_support"], y.dtype),
        "extrinsic": np.full(shape, network["first_extrinsic"], y.dtype),
        "noise": np.empty(shape[:2], y.dtype),
        "iterations": np.empty(count, np.int64),
        "status": np.empty(count, np.int64),
        "tol": driver.tol,
        "least_movement": NEGLIGIBLE_STEP**2 if driver.rule is by_error else 0.0,
        "shift_weight": (NEGLIGIBLE_STEP / NEGLIGIBLE_SHIFT) ** 2,
    }
    if network["overlaps"]:
        job["messages"] = np.zeros((count, len(network["entry"])), y.dtype)
    if network["tunes_prior"]:
        job["tuned"] = np.zeros((count, blocks, prior_rows, width), y.dtype)
    return job


def _result(job: Job, measured: Measured, axes: int) -> Result:
    vectors = measured.y.shape[:-1]
    batch = measured.y.shape[:-axes]

    def tensor(array: np.ndarray, *shape: int) -> Tensor:
        return torch.from_numpy(array.reshape(shape))

    noise = None if measured.noise is None else measured.noise.squeeze(-1)
    prior = {}
    if job["tunes_prior"]:
        rows = job["tuned"][..., 0]
        components = rows.shape[-1] // 3
        prior["density"] = tensor(-rows[..., 0], *vectors, 1).sigmoid()
        prior["weights"] = tensor(rows[..., 1 : 1 + components].copy(), *vectors, 1, -1)
        prior["variances"] = tensor(rows[..., 1 + components : 1 + 2 * components].copy(), *vectors, 1, -1)
    return Result(
        x=tensor(job["x"], *vectors, -1),
        variance=tensor(job["variance"], *vectors, -1),
        support_probability=tensor(job["support"], *vectors, -1),
        iterations=tensor(job["iterations"], *batch),
        status=tensor(job["status"], *batch),
        noise_variance=tensor(job["noise"], *vectors) if job["tunes_noise"] else noise,
        prior=prior,
    )
