"""Exporting a network to torch's .pt2 or to ONNX, checked against the original before the file appears."""

import contextlib
import copy
import inspect
import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ..operators import Composed, FromFunctions, FromPhysics, Operator, as_operator
from ..priors import Prior, SparseCustom
from ..solver import BOSSAMP
from ..solver.base import Solver
from ..utilities.checks import check_count, check_number, seeded
from ..utilities.limits import import_extra
from ..utilities.tensors import real_type
from .atomic import check_writable, whole_file

Program = Callable[[Tensor], Tensor]

_TRACED_BATCH = 4
_CHECKED_BATCHES = (1, 7)
_MOST_DIFFERENCE = 2e-3
_MOST_QUOTED = 200  # Characters of an exporter's message.

# The signals that the check measures: which share of a prior's draws, or of Gaussian ones, is kept, and their noise.
_SHARE_OF_PRIOR = 0.3
_SHARE_OF_GAUSSIAN = 0.05
_NOISE_LEVEL = 0.1


def export(
    net: nn.Module,
    path: str | os.PathLike[str],
    *,
    blocks: int | None = None,
    operator: Any = None,
    noise_variance: float | None = None,
) -> float:
    """Write a fixed-depth network as .pt2 or .onnx: input `y` (batch, M), output `x` (batch, N), any batch size.

    The file is loaded again and compared with `net`; their largest relative difference is returned.

    Args:
        net: An unfolded solver, one with `tol=0`, a learned baseline, or another module of `y` alone.
        path: Its suffix picks the format.
        blocks: With `Joint`, the number of blocks B; the shapes are then (batch, B, M) and (batch, B, N).
        operator: The one to build into the file, in place of the solver's own. For a module that holds none, the
            one that measures the signals of the check.
        noise_variance: The same for the noise variance.
    """
    path = Path(path)
    if path.suffix not in _WRITERS:
        raise ValueError(f"{path} must end in .pt2 or .onnx.")
    check_writable(path)
    frozen = _frozen_copy(net, operator, noise_variance, is_onnx=path.suffix == ".onnx")
    traced = _measurements(frozen, _TRACED_BATCH, blocks)
    trials = [_measurements(frozen, count, blocks) for count in _CHECKED_BATCHES]
    with torch.no_grad():
        expected = [frozen(y) for y in trials]

    with whole_file(path) as temporary:
        with _blaming_the_export(net, path.suffix), _quietly():
            any_batch = ({0: torch.export.Dim("batch")},)
            program = torch.export.export(frozen, (traced,), dynamic_shapes=any_batch, strict=False)
            reloaded = _WRITERS[path.suffix](program, temporary)
            found = [reloaded(y) for y in trials]
        difference = _largest_difference(found, expected)
        if not difference <= _MOST_DIFFERENCE:
            raise ValueError(
                f"The exported model differs from the original by {difference:.2g}, so it was not written."
            )
    return difference


def _frozen_copy(net: nn.Module, operator: Any, noise_variance: float | None, is_onnx: bool) -> Any:
    """What is traced: on the CPU, in evaluation mode, and with the work on its operator done."""
    is_solver = isinstance(net, BOSSAMP)
    if not isinstance(net, nn.Module) or (isinstance(net, Solver) and not is_solver):
        raise TypeError(f"export takes a solver or another network of fixed depth, not a {type(net).__name__}.")
    own = net.operator if isinstance(getattr(net, "operator", None), Operator) else None
    if not is_solver and (noise_variance is not None or None not in (own, operator)):
        raise ValueError(
            f"{type(net).__name__} knows only its own matrix, and no noise variance. Leave those arguments out."
        )
    operator = own if operator is None else as_operator(operator)
    _refuse_by_name(net, operator, is_onnx)

    frozen: Any = copy.deepcopy(net)
    if operator is not own:
        frozen.operator = copy.deepcopy(operator)
    if noise_variance is not None:
        variance = check_number(noise_variance, "noise_variance", least=0)
        frozen.noise_variance = torch.tensor(variance, dtype=real_type(operator.dtype or torch.float32))
    return frozen.requires_grad_(False).cpu().eval()  # Moving it prepares a frozen operator.


def _refuse_by_name(net: nn.Module, operator: Any, is_onnx: bool) -> None:
    try:
        inspect.signature(net.forward).bind("y")
    except TypeError as error:
        raise ValueError(
            f"An exported model takes y alone, and {type(net).__name__} needs more ({error}). "
            "Wrap it in a module that holds the rest as buffers."
        ) from None
    if operator is None:
        raise ValueError("An exported solver needs one operator. Build it with one, or pass export an operator.")
    if operator.batch_shape[:-1] or (operator.batch_shape and not _is_joint(net)):
        raise ValueError("An exported solver needs one operator for all signals, and not a stack of them.")
    parts = list(operator.modules())
    if isinstance(net, BOSSAMP) and net.basis is not None:
        parts += net.basis.modules()
    if any(isinstance(part, FromFunctions | FromPhysics) for part in parts):
        raise ValueError("An operator made of Python functions cannot be exported. Use its to_dense() instead.")
    if isinstance(net, BOSSAMP) and (obstacle := net.first_layer.linear.export_obstacle):
        raise ValueError(f'linear="{net.linear}" cannot be exported, since {obstacle}.')
    if isinstance(net, BOSSAMP) and net.tol:
        raise ValueError("A solver with a tolerance cannot be exported. Fix its depth: solver.unfold(20, learn=()).")
    if is_onnx and (obstacle := _onnx_obstacle(net, operator)):
        raise ValueError(f"ONNX cannot hold {obstacle}. Export to .pt2 instead.")


def _onnx_obstacle(net: nn.Module, operator: Any) -> str | None:
    if operator.is_complex:
        return "a complex problem"
    if not isinstance(net, BOSSAMP):
        return None
    if _has_complex_parts(net):
        return "a complex problem"
    if obstacle := net.first_layer.linear.onnx_obstacle:
        return f'linear="{net.linear}", since {obstacle}'
    if net.decorrelate and net.axes is None:
        return "decorrelate, which needs an eigendecomposition"
    if isinstance(net.prior, SparseCustom):
        return "SparseCustom, which searches a table"
    return None


def _has_complex_parts(net: BOSSAMP) -> bool:
    if net.basis is not None and net.basis.is_complex:
        return True
    return net.prior.field == "complex" or any(values.is_complex() for values in net.buffers(recurse=False))


def _is_joint(net: nn.Module) -> bool:
    return isinstance(net, BOSSAMP) and net.first_layer.denoiser.problem_axes == 2


def _measurements(net: Any, count: int, blocks: int | None) -> Tensor:
    """Noisy measurements of signals such as the network expects, so that the check sees it at work."""
    if _is_joint(net) != (blocks is not None):
        raise ValueError("Give blocks, their number, for a Joint structure, and only for that.")
    operator = net.operator
    if getattr(net, "basis", None):
        operator = Composed(operator, net.basis)
    leading = (count,) if blocks is None else (count, check_count(blocks, "blocks"))
    generator = seeded(count)

    x = _signals(net, (*leading, operator.shape[1]), real_type(operator.dtype or torch.float32), generator)
    y = operator(x)
    y = y + _NOISE_LEVEL * y.std() * torch.randn(y.shape, generator=generator, dtype=y.dtype)
    if likelihood := getattr(net, "likelihood", None):
        with contextlib.suppress(NotImplementedError):  # A user's own need not simulate.
            y = likelihood.simulate(y, generator)
    return y


def _signals(net: Any, shape: tuple[int, ...], dtype: torch.dtype, generator: torch.Generator) -> Tensor:
    if isinstance(getattr(net, "prior", None), Prior):
        x = net.prior.sample(shape, generator=generator, dtype=dtype)
        share = _SHARE_OF_PRIOR
    else:
        x = torch.randn(shape, generator=generator, dtype=dtype)
        share = _SHARE_OF_GAUSSIAN
    return x * (torch.rand(shape, generator=generator) < share)


def _largest_difference(found: list[Tensor], expected: list[Tensor]) -> float:
    """Relative to the expected norm. It is NaN if any is."""
    differences = [
        (got - want).norm() / want.norm().clamp(min=1e-30) for got, want in zip(found, expected, strict=True)
    ]
    return float(torch.stack(differences).max())


def _write_pt2(program: torch.export.ExportedProgram, path: Path) -> Program:
    content = io.BytesIO()
    torch.export.save(program, content)
    path.write_bytes(content.getvalue())
    return torch.export.load(path).module()


def _write_onnx(program: torch.export.ExportedProgram, path: Path) -> Program:
    import_extra("onnxscript", "onnx")
    runtime = import_extra("onnxruntime", "onnx")
    model: Any = torch.onnx.export(program, input_names=["y"], output_names=["x"], dynamo=True, verbose=False)
    path.write_bytes(model.model_proto.SerializeToString())
    options = runtime.SessionOptions()
    options.log_severity_level = 4  # Only what is fatal.
    session = runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    return lambda y: torch.from_numpy(session.run(None, {"y": y.numpy()})[0])


# Each writes the file, and returns what it reads back.
_WRITERS = {".pt2": _write_pt2, ".onnx": _write_onnx}


@contextlib.contextmanager
def _blaming_the_export(net: nn.Module, suffix: str) -> Iterator[None]:
    """The exporters and runtimes raise many kinds of error of their own."""
    try:
        yield
    except (OSError, ModuleNotFoundError):
        raise
    except Exception as error:
        reason = " ".join(str(error.__cause__ or error).split())[:_MOST_QUOTED]
        reason = reason or f"torch {torch.__version__} failed; try a newer one."
        raise ValueError(f"{net!r} could not be exported to {suffix}: {reason}") from error


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """The exporters say much about themselves. The comparison afterwards is what counts."""
    before = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)
