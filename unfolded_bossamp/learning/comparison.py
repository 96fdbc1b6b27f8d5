"""`ub.compare`: several methods on the same test signals and the same noise, as a table and a plot."""

import math
import os
import re
import statistics
import time
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from ..baselines import LinearMMSE
from ..files.atomic import check_folder, whole_file
from ..files.writing import write_table
from ..operators.bases import MOST_CHANNELS
from ..solver import ConvergenceWarning, Status
from ..solver.unfolding import frozen_by_user
from ..utilities.checks import check_count, check_grid, stream
from ..utilities.tensors import abs2
from .batches import Batch, DrawOperator
from .data import Data
from .network import Network, evaluating
from .plots import errors_figure, write_report

Row = dict[str, Any]

BY_LAYER = "nmse_db_by_layer"
SPREAD = "_std"  # After a column's name.
HEADINGS = {
    "held_out_db": "held out, dB",
    "nmse_db": "NMSE, dB",
    "median_nmse_db": "median, dB",
    "fanmse_db": "FANMSE, dB",
    "psnr_db": "PSNR, dB",
    "ssim": "SSIM",
    "equal_error_rate": "equal error rate",
    "iterations": "iter.",
    "parameters": "param.",
    "ms_per_signal": "ms per signal",
}
_WITH_SPREAD = ("held_out_db", "nmse_db", "psnr_db", "equal_error_rate", "ms_per_signal", BY_LAYER)

_TEST = 6  # The key of the noise's random streams. It is neither training's nor validation's.
_MOST_UNSTORED = 1024  # Test signals from a function or a loader.
_ROUNDING = 1e-4  # By which two copies of an operator may differ.


# A method is timed up to so often, until it has taken so long.
_MOST_TIMINGS = 5
_ENOUGH_TIMING = 1.0  # Seconds.

_WINDOW = 11  # The side of SSIM's Gaussian window, whose standard deviation is 1.5 pixels.
_PIXELS_AT_ONCE = 2**18
_LEAST_ERROR = 1e-20  # Over the squared peak. An exact picture would make the mean PSNR infinite.

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "±": r"$\pm$"}


def compare(
    methods: Mapping[str, Any],
    signals: Any,
    *,
    operator: Any = None,
    snr_db: float | Sequence[float] | None = None,
    measurements: Any = None,
    noise_variance: Any = None,
    matrices: DrawOperator | None = None,
    shape: Sequence[int] | None = None,
    detection: bool = False,
    seed: int = 0,
    output: str | os.PathLike[str] | None = None,
) -> list[dict[str, Any]]:
    """Score each method on the same test signals and the same noise. It returns a dict for each.

    A dict holds "method", the mean "nmse_db", "median_nmse_db", "fanmse_db", "iterations", "parameters",
    "ms_per_signal", "detail", and "nmse_db_by_layer", a list that is empty unless the method has `iterates`. If any
    method has several runs, the figures are means over them, and the errors and the time have a standard deviation
    beside them, such as "nmse_db_std".

    Args:
        methods: By name, a module or function that is called as in `fit`, or a list of them from several seeds.
        signals: Test signals that no method was trained on, in any form that `fit` takes. A function or a loader gives
            up to 1,024.
        operator: What measures them; by default the operator that the methods hold.
        snr_db: Simulate the measurements at this ratio, or with `inf` without noise.
        measurements: Or use these recorded ones.
        noise_variance: That of recorded measurements, for the methods that take one.
        matrices: A function `draw(generator)` that gives each batch a new operator.
        shape: A picture's sides, which add "psnr_db" and "ssim".
        detection: Add the "equal_error_rate" of finding the nonzero entries.
        seed: Decides the noise.
        output: A folder for results.csv, results.tex, and the error by layer as CSV and as a plot.
    """
    if signals is None:
        raise ValueError("compare needs the true signals.")
    runs = _networks_of(methods)
    reference = _reference(runs, has_own=operator is None and matrices is None)
    data = Data(
        reference,
        signals,
        measurements,
        snr_db=snr_db,
        operator=operator,
        matrices=matrices,
        noise_variance=noise_variance,
        seed=check_count(seed, "seed", least=0),
    )
    grid = None if shape is None else check_grid(shape)
    if output is not None:
        check_folder(Path(output))

    with torch.no_grad():
        batches = [_measured_for_all(batch, reference) for batch in data.fixed_batches(_TEST, _MOST_UNSTORED)]
        for name, networks in runs.items():
            for network in networks:
                _check_serves(name, network, batches)
    scores = {name: [score(network, batches, grid, detection) for network in each] for name, each in runs.items()}
    rows = summarize(scores)
    if output is not None:
        write_comparison(Path(output), rows)
    return rows


def _networks_of(methods: Any) -> dict[str, list[Network]]:
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('compare takes the methods by name, as in {"mine": module, "LISTA": lista}.')
    runs = {}
    for name, given in methods.items():
        modules = list(given) if isinstance(given, list | tuple) else [given]
        if not modules or not all(callable(module) for module in modules):
            raise TypeError(f"The method {name!r} must be a module, a function of y, or a list of one or more.")
        runs[str(name)] = [Network(module) for module in modules]
    return runs


def _reference(runs: dict[str, list[Network]], has_own: bool) -> Network:
    """The network that knows most of the problem. Its instrument, and by default its operator, measure for all."""
    named = [(name, network) for name, networks in runs.items() for network in networks]
    instruments = {repr(network.likelihood): name for name, network in named if network.likelihood is not None}
    if len(instruments) > 1:
        first, second, *_ = instruments.values()
        raise ValueError(f"The problems differ: {first!r} and {second!r} were built for different instruments.")
    holders = [(name, network) for name, network in named if network.operator is not None]
    for name, network in holders[1:] if has_own else ():
        if not same_operator(network.operator, holders[0][1].operator):
            raise ValueError(
                f"The problems differ: {holders[0][0]!r} and {name!r} hold different operators. "
                "Build and train all methods for one."
            )

    def knowledge(network: Network) -> tuple[Any, ...]:
        holds_operator = network.operator is not None
        has_instrument = network.likelihood is not None
        return has_instrument, network.axes, network.takes_noise_variance, holds_operator, network.takes_operator

    best = max((network for _, network in named), key=knowledge)
    return Network(best.module, holders[0][1].operator if holders else None)


def _measured_for_all(batch: Batch, reference: Network) -> Batch:
    operator = batch.to(reference.device).operator_or(reference.operator)
    y = batch.to(reference.device).measured(operator, reference.likelihood)
    return batch._replace(measurements=y, noise=None, operator=operator)


def _check_serves(name: str, network: Network, batches: list[Batch]) -> None:
    if network.takes_operator or network.operator is None:
        return
    for operator in {batch.operator for batch in batches} - {None}:
        if not same_operator(network.operator, operator):
            raise ValueError(
                f"The problems differ: {name!r} was built for another operator than the one that measures the signals."
            )


def same_operator(first: Any, second: Any) -> bool:
    """Whether they agree on a random vector."""
    if first.shape != second.shape or first.batch_shape != second.batch_shape:
        return False
    probe = torch.randn(first.shape[1], generator=stream(0), device="cpu")
    images = [operator(probe.to(operator.device)).detach().cpu() for operator in (first, second)]
    return bool((images[0] - images[1]).norm() <= _ROUNDING * images[0].norm())


@torch.no_grad()
def score(network: Network, batches: list[Batch], shape: tuple[int, ...] | None, detection: bool) -> Row:
    """One method's row, from batches that hold their measurements. Its detail tells of any divergence."""
    batches = [network.measure(batch) for batch in batches]
    iterates_to_tolerance = network.has_solve and bool(getattr(network.module, "tol", 0))
    row: Row = {}
    by_layer = []
    with evaluating(network.parts), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        results, milliseconds = _timed(network.result if iterates_to_tolerance else network.answer, batches)
        if batches[0].signals is not None:
            estimates = torch.cat([result.x.cpu() for result in results])
            truth = truth_in(batches)
            row = true_errors(estimates, truth) | picture_quality(estimates, truth, shape)
            if detection:
                evidence = torch.cat([_evidence_of_activity(network, batch).cpu() for batch in batches])
                row["equal_error_rate"] = float(metrics.equal_error_rate(evidence, truth != 0))
            if network.has_iterates and not iterates_to_tolerance:
                by_layer = _by_layer(network, batches)

    row["iterations"] = len(by_layer) or None
    row["parameters"] = _parameter_count(network)
    row["ms_per_signal"] = milliseconds
    row["detail"] = ""
    if results[0].iterations is not None:
        row["iterations"] = float(torch.cat([result.iterations.flatten() for result in results]).float().mean())
        statuses = torch.cat([result.status.flatten() for result in results])
        if diverged := int((statuses == Status.DIVERGED).sum()):
            row["detail"] = f"it diverged on {diverged} of {len(statuses)} problems"
    return row | {BY_LAYER: by_layer}


def truth_in(batches: list[Batch]) -> Tensor:
    return torch.cat([batch.known.cpu() for batch in batches])


def true_errors(estimates: Tensor, truth: Tensor) -> dict[str, float]:
    """Errors are over each problem's blocks together. All-zero signals, which have no NMSE, are left out."""
    if estimates.shape != truth.shape:
        raise ValueError(f"A method gave shape {tuple(estimates.shape)} for signals of shape {tuple(truth.shape)}.")
    counted = truth.flatten(1).any(1)
    if not counted.any():
        raise ValueError("The test signals are all zero, so they have no NMSE.")
    estimates = estimates.flatten(1)[counted]
    truth = truth.flatten(1)[counted]
    nmse = metrics.nmse(estimates, truth)
    return {
        "nmse_db": float(metrics.db(nmse.mean())),
        "median_nmse_db": float(metrics.db(nmse.median())),
        "fanmse_db": float(metrics.db(metrics.fanmse(estimates, truth).mean())),
    }


def _timed(solve: Any, batches: list[Batch]) -> tuple[list[Any], float]:
    """The results, and the median milliseconds for each signal."""
    seconds: list[float] = []
    while len(seconds) < _MOST_TIMINGS and sum(seconds) < _ENOUGH_TIMING:
        began = time.perf_counter()
        results = [solve(batch) for batch in batches]
        results[-1].x.cpu()  # This waits for the device.
        seconds.append(time.perf_counter() - began)
    count = sum(len(batch.known) for batch in batches)
    return results, 1000 * statistics.median(seconds) / count


def _by_layer(network: Network, batches: list[Batch]) -> list[float]:
    """Each layer's mean NMSE in decibels."""
    errors = []
    for batch in batches:
        history: Any = network.layers(batch).history
        truth = batch.known.flatten(1)
        errors.append(metrics.nmse(history.flatten(2), truth)[:, truth.any(1)].cpu())
    return metrics.db(torch.cat(errors, 1).mean(1)).tolist()


def _evidence_of_activity(network: Network, batch: Batch) -> Tensor:
    """A solver's probability of each entry, or else the estimate's energy over the blocks."""
    result = network.result(batch) if network.has_solve else network.answer(batch)
    if result.support_probability is not None and result.coefficients is None:
        return result.support_probability
    energy = abs2(result.x)
    return energy.mean(1, keepdim=True).expand_as(energy) if energy.ndim > 2 else energy


def _parameter_count(network: Network) -> int:
    """What was fitted to examples, also if it is frozen now. A tied parameter counts once."""
    module = network.module
    if isinstance(module, LinearMMSE):
        return module.gain.numel() + module.mean.numel()
    if not network.parts:
        return 0
    frozen = frozen_by_user(module)
    return sum(each.numel() for each in module.parameters() if each.requires_grad or each in frozen)


def picture_quality(estimates: Tensor, truth: Tensor, shape: tuple[int, ...] | None) -> dict[str, float]:
    """The means over the pictures, or nothing if the signals are none. Complex ones count as their magnitude.

    The peak is 1 if the truth lies in [0, 1], and otherwise its range. The estimates are not clipped.
    """
    if shape is not None and math.prod(shape) != truth.shape[-1]:
        raise ValueError(f"shape {shape} does not hold the signals' {truth.shape[-1]} entries.")
    if shape is None or len(shape) < 2:
        return {}
    if estimates.is_complex() or truth.is_complex():
        estimates = estimates.abs()
        truth = truth.abs()
    low, high = (float(end) for end in truth.aminmax())
    peak = 1.0 if low >= 0 and high <= 1 else high - low
    estimates = _as_planes(estimates / peak, shape)
    truth = _as_planes(truth / peak, shape)

    errors = (estimates - truth).square().mean((1, 2, 3))
    quality = {"psnr_db": -float(metrics.db(errors.clamp(min=_LEAST_ERROR)).mean())}
    if min(truth.shape[-2:]) >= _WINDOW:
        count = max(1, _PIXELS_AT_ONCE // truth[0].numel())
        pieces = map(_ssim, estimates.split(count), truth.split(count))
        quality["ssim"] = float(torch.cat(list(pieces)).mean())
    return quality


def _as_planes(values: Tensor, shape: tuple[int, ...]) -> Tensor:
    """(pictures, channels, H, W)."""
    pictures = values.float().reshape(-1, *shape)
    if len(shape) == 2:
        return pictures.unsqueeze(1)
    if shape[-1] <= MOST_CHANNELS:
        return pictures.movedim(-1, 1)
    return pictures


def _ssim(estimates: Tensor, truth: Tensor) -> Tensor:
    """Of each picture, over the windows that lie wholly inside it, as Wang et al. define it."""
    from torchmetrics.functional.image import structural_similarity_index_measure  # It loads slowly.

    _, local = structural_similarity_index_measure(estimates, truth, data_range=1.0, return_full_image=True)
    margin = _WINDOW // 2
    return local[..., margin:-margin, margin:-margin].mean((1, 2, 3))


def summarize(scores: Mapping[str, list[Row]]) -> list[Row]:
    """A row for each method, from those of its runs. With several runs of any, the rows tell their spread."""
    has_spread = any(len(runs) > 1 for runs in scores.values())
    rows = []
    for method, runs in scores.items():
        if len({len(run[BY_LAYER]) for run in runs}) > 1:
            raise ValueError(f"The runs of {method!r} differ in depth. Give each depth a name of its own.")
        row: Row = {"method": method, "runs": len(runs)} if has_spread else {"method": method}
        for name in runs[0]:
            values = [run[name] for run in runs]
            if name == "detail":
                row[name] = "; ".join(dict.fromkeys(filter(None, values)))
            elif all(value == values[0] for value in values):
                row[name] = values[0]
            else:
                row[name] = torch.tensor(values, dtype=torch.float64).mean(0).tolist()
            if has_spread and name in _WITH_SPREAD:
                row[name + SPREAD] = _spread(values)
        rows.append(row)
    return rows


def _spread(values: list[Any]) -> Any:
    if len(values) == 1 or values[0] == []:
        return None
    return torch.tensor(values, dtype=torch.float64).std(0).tolist()


def table_of(rows: list[Row]) -> list[Row]:
    """Without the errors by layer, which fit no cell."""
    return [{name: value for name, value in row.items() if not name.startswith(BY_LAYER)} for row in rows]


def cells_of(rows: list[Row]) -> list[list[str]]:
    """The table as text: its headings, and then a line for each row. A spread stands in its figure's cell."""
    names = [name for name in table_of(rows)[0] if name != "detail" and not name.endswith(SPREAD)]
    lines = [[HEADINGS.get(name, name.replace("_", " ")) for name in names]]
    for row in rows:
        figures = [(_cell(name, row.get(name)), row.get(name + SPREAD)) for name in names]
        lines.append([mean if spread is None else f"{mean} ± {spread:.2g}" for mean, spread in figures])
    return lines


def _cell(name: str, value: Any) -> str:
    if value is None:
        return "-"
    if isinstance(value, int):
        return f"{value:,}"
    if not isinstance(value, float):
        return str(value)
    if name == "fanmse_db" and not math.isfinite(value):  # The truth has no zeros.
        return "-"
    if name == "ssim":
        return f"{value:.3f}"
    if name == "psnr_db":
        return f"{value:.2f}"
    if name.endswith("_db") or value >= 100:
        return f"{value:.1f}"
    return f"{value:.3g}"


def write_comparison(folder: Path, rows: list[Row], figures: Mapping[str, Any] | None = None) -> list[Path]:
    """The table as CSV and LaTeX, the error by layer as CSV and a plot, and any further figures by file name."""
    points = [point for row in rows if "nmse_db" in row for point in _points_by_layer(row)]
    figures = dict(figures or {})
    if points:
        by_layer = errors_figure(points, "layer", "layer", [row["method"] for row in rows])
        figures = {"nmse_by_layer.png": by_layer, **figures}
    files = write_report(folder, table_of(rows), figures)
    files.append(folder / "results.tex")
    with whole_file(files[-1]) as temporary:
        temporary.write_text(_latex(cells_of(rows)), "utf-8")
    if points:
        files.append(folder / "nmse_by_layer.csv")
        write_table(files[-1], points)
    return files


def _points_by_layer(row: Row) -> list[Row]:
    """A method without layers has one point, whose layer is None."""
    if not row[BY_LAYER]:
        return [{"method": row["method"], "layer": None, "nmse_db": row["nmse_db"]}]
    points = []
    for index, error_db in enumerate(row[BY_LAYER]):
        points.append({"method": row["method"], "layer": index + 1, "nmse_db": error_db})
        if row.get(BY_LAYER + SPREAD):
            points[-1]["nmse_db" + SPREAD] = row[BY_LAYER + SPREAD][index]
    return points


def _latex(cells: list[list[str]]) -> str:
    """A tabular that needs no package."""
    headings, *lines = [" & ".join(map(_latex_text, line)) + r" \\" for line in cells]
    columns = "l" + "r" * (len(cells[0]) - 1)
    rule = r"\hline"
    return "\n".join([rf"\begin{{tabular}}{{{columns}}}", rule, headings, rule, *lines, rule, r"\end{tabular}", ""])


def _latex_text(text: str) -> str:
    """A user's name for a method stays text."""
    escaped = []
    for letter in " ".join(text.split()):
        if letter in "&%$#_{}":
            letter = "\\" + letter
        elif letter in "[*":  # After the end of a line, these would be its arguments.
            letter = "{" + letter + "}"
        elif letter in "<>|":
            letter = f"${letter}$"
        escaped.append(_LATEX.get(letter, letter) if letter.isprintable() else "?")
    return re.sub(r"^-(?=\d)", "$-$", "".join(escaped))
