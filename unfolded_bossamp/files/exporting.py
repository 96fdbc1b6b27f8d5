"""Exporting a network to torch's .pt2 or to ONNX, checked against the original before the file appears."""

import contextlib
import copy
import io
import logging
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._checks import check_count, seeded
from .._limits import import_extra
from .._tensors import real_type
from ..baselines import BlockLISTA
from ..operators import Composed, FromFunctions, FromPhysics
from ..priors import Prior, SparseCustom
from ..solver import BOSSAMP
from .atomic import check_writable, whole_file

_MOST_DIFFERENCE = 2e-3


def export(net: nn.Module, path: str | os.PathLike[str], *, blocks: int | None = None) -> float:
    """Write a fixed-depth network as .pt2 or .onnx: input `y` (batch, M), output `x` (batch, N), any batch size.

    The file is loaded again and compared with `net`; their largest relative difference is returned.

    Args:
        net: An unfolded solver, one with `tol=0`, or a `BlockLISTA`, with its own operator.
        path: Its suffix picks the format.
        blocks: With `Joint`, the number of blocks B; the shapes are then (batch, B, M) and (batch, B, N).
    """
    path = Path(path)
    if path.suffix not in _WRITERS:
        raise ValueError(f"{path} must end in .pt2 or .onnx.")
    check_writable(path)
    _refuse_by_name(net, path.suffix == ".onnx")
    copied: Any = copy.deepcopy(net).requires_grad_(False).cpu().eval()  # Moving it prepares a frozen operator.
    example, *trials = (_measurements(copied, count, blocks) for count in (4, 1, 7))
    with whole_file(path) as temporary:
        try:
            with _quietly():
                batch = torch.export.Dim("batch")
                program = torch.export.export(copied, (example,), dynamic_shapes=({0: batch},), strict=False)
                exported = _WRITERS[path.suffix](program, temporary)
                pairs = [(exported(y), copied(y)) for y in trials]
        except (OSError, ModuleNotFoundError):
            raise
        except Exception as error:  # The exporters and runtimes have many kinds of their own.
            reason = (
                " ".join(str(error.__cause__ or error).split())[:200]
                or f"torch {torch.__version__} failed; try a newer one."
            )
            raise ValueError(f"{net!r} could not be exported to {path.suffix}: {reason}") from error
        difference = float(
            torch.stack([(got - want).norm() / want.norm().clamp(min=1e-30) for got, want in pairs]).max()
        )
        if not difference <= _MOST_DIFFERENCE:
            raise ValueError(
                f"The exported model differs from the original by {difference:.2g}, so it was not written."
            )
    return difference


def _refuse_by_name(net: nn.Module, onnx: bool) -> None:
    if not isinstance(net, BOSSAMP | BlockLISTA):
        raise TypeError(f"export takes a solver or a BlockLISTA, not a {type(net).__name__}.")
    if net.operator is None or net.operator.batch_shape[:-1]:
        raise ValueError("An exported solver needs one operator of its own. Build it with one.")
    if any(isinstance(part, FromFunctions | FromPhysics) for part in net.modules()):
        raise ValueError("An operator made of Python functions cannot be exported. Use its to_dense() instead.")
    operator = net.operator
    obstacles = {"a complex problem": operator.is_complex}
    if isinstance(net, BOSSAMP):
        if net.linear == "sbl":
            raise ValueError('linear="sbl" cannot be exported, since it chooses among models. Use linear="ep".')
        if net.tol:
            raise ValueError(
                "A solver with a tolerance cannot be exported. Fix its depth: solver.unfold(20, learn=())."
            )
        obstacles = {
            "a complex problem": any(part.is_complex for part in (operator, net.basis) if part)
            or net.prior.field == "complex"
            or any(values.is_complex() for values in net.buffers(recurse=False)),
            'linear="ep", which factorizes in every layer': net.linear == "ep",
            "decorrelate, which needs an eigendecomposition": bool(net.decorrelate) and net.axes is None,
            "SparseCustom, which searches a table": isinstance(net.prior, SparseCustom),
        }
    if onnx and (found := [name for name, present in obstacles.items() if present]):
        raise ValueError(f"ONNX cannot hold {found[0]}. Export to .pt2 instead.")


def _measurements(net: Any, count: int, blocks: int | None) -> Tensor:
    """Noisy measurements of signals such as the network expects, so that the check sees it at work."""
    joint = isinstance(net, BOSSAMP) and net.first_layer.denoiser.problem_axes == 2
    if joint != (blocks is not None):
        raise ValueError("Give blocks, their number, for a Joint structure, and only for that.")
    operator: Any = net.operator
    operator = Composed(operator, net.basis) if getattr(net, "basis", None) else operator
    shape = (count, *([check_count(blocks, "blocks")] if joint else []), operator.shape[1])
    generator, dtype = seeded(count), real_type(operator.dtype or torch.float32)
    if isinstance(getattr(net, "prior", None), Prior):
        x = net.prior.sample(shape, generator=generator, dtype=dtype) * (torch.rand(shape, generator=generator) < 0.3)
    else:
        x = torch.randn(shape, generator=generator, dtype=dtype) * (torch.rand(shape, generator=generator) < 0.05)
    y = operator(x)
    y = y + 0.1 * y.std() * torch.randn(y.shape, generator=generator, dtype=y.dtype)
    if likelihood := getattr(net, "likelihood", None):
        with contextlib.suppress(NotImplementedError):  # A user's own need not simulate.
            y = likelihood.simulate(y, generator)
    return y


def _write_pt2(program: torch.export.ExportedProgram, path: Path) -> Callable[[Tensor], Tensor]:
    content = io.BytesIO()
    torch.export.save(program, content)
    path.write_bytes(content.getvalue())
    return torch.export.load(path).module()


def _write_onnx(program: torch.export.ExportedProgram, path: Path) -> Callable[[Tensor], Tensor]:
    import_extra("onnxscript", "onnx")
    runtime = import_extra("onnxruntime", "onnx")
    model: Any = torch.onnx.export(program, input_names=["y"], output_names=["x"], dynamo=True, verbose=False)
    path.write_bytes(model.model_proto.SerializeToString())
    options = runtime.SessionOptions()
    options.log_severity_level = 4
    session = runtime.InferenceSession(str(path), options, providers=["CPUExecutionProvider"])
    return lambda y: torch.from_numpy(session.run(None, {"y": y.numpy()})[0])


_WRITERS = {".pt2": _write_pt2, ".onnx": _write_onnx}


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
