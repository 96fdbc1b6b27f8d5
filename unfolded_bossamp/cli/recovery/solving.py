"""From the inputs to a result, and what is printed during the work and after it."""

import contextlib
import re
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from jsonargparse import Namespace
from torch import Tensor

from ...files.notes import counted, listed, tell
from ...metrics import db, nmse
from ...operators import Mask
from ...recover import recover
from ...recover.api import solve_and_check
from ...solver import BOSSAMP, ConvergenceWarning, Result, Status
from ...solver.frame import cropped
from ...solver.inputs import check_entries
from .flags import heeding_model, naming_flags, with_flags
from .inputs import Inputs, Model

_FIRST_PAUSE, _LONGEST_PAUSE = 10.0, 300.0  # Seconds.

_DOUBT = re.compile(r"Do not trust|For \d+ of \d+ answers, rely")  # How the notes on a doubted answer start.
_MOST_INTERCEPTS = 12


def solve(options: Namespace, inputs: Inputs) -> Result:
    """The summary reports on convergence, so its warnings are left out."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning), waiting("Solving"), naming_flags():
        if inputs.model is None:
            result = _recover(options, inputs)
            return _denoised(result, inputs) if options.denoise and inputs.prior == "spectrum" else result
        return cropped(_solve_by(inputs.model, options, inputs), inputs.operator)


def _denoised(result: Result, inputs: Inputs) -> Result:
    """Of a long series the spectrum prior only fills the gaps. Once it has none, the prior finds its noise."""
    if result.noise_variance is not None and result.noise_variance.any():
        return result
    everywhere = Mask(torch.ones(result.x.shape[-1], dtype=torch.bool, device=result.x.device))
    denoised = recover(everywhere, result.x, prior="spectrum", check=False)
    return replace(result, x=denoised.x, variance=result.variance + denoised.variance)


def _solve_by(model: Model, options: Namespace, inputs: Inputs) -> Result:
    check_entries(inputs.operator)
    if options.check and isinstance(model, BOSSAMP):
        return solve_and_check(model, inputs.operator, inputs.y, options.noise_variance)
    if options.check:
        tell("A saved spectrum solver is not checked. For a check, use --prior spectrum instead of --model.")
    with torch.no_grad():
        return model.solve(inputs.y, inputs.operator, noise_variance=options.noise_variance)


def _recover(options: Namespace, inputs: Inputs) -> Result:
    return recover(
        inputs.operator,
        inputs.y,
        groups=inputs.groups,
        joint=options.joint,
        basis=inputs.basis,
        shape=inputs.operator.grid or inputs.shape,
        prior=inputs.prior,
        noise_variance=options.noise_variance,
        linear=options.linear,
        real=options.real,
        nonnegative=options.nonnegative,
        intercept=options.intercept,
        noise_covariance=inputs.noise_covariance,
        likelihood=inputs.likelihood,
        adapt=options.adapt and inputs.prior == "picture",
        check=options.check and not inputs.measurements.stays_whole,
    )


@contextlib.contextmanager
def waiting(title: str) -> Iterator[None]:
    """A line at growing intervals. The library's bars cover only the steps that it can count."""
    done = threading.Event()
    start = time.monotonic()

    def report() -> None:
        pause = _FIRST_PAUSE
        while not done.wait(pause):
            print(f"{title}: {time.monotonic() - start:.0f} s so far", file=sys.stderr, flush=True)
            pause = min(2 * pause, _LONGEST_PAUSE)

    reporter = threading.Thread(target=report, daemon=True)
    reporter.start()
    try:
        yield
    finally:
        done.set()
        reporter.join()


def print_summary(options: Namespace, inputs: Inputs, result: Result) -> None:
    count = result.x.shape[:-1].numel()
    m, n = inputs.operator.shape[0], inputs.measurements.length
    each = "" if count == 1 else " each"
    print(f"Recovered {counted(count, 'signal')} of {n} entries from {m} measurements{each}.")
    if not count:
        return
    print(_iterations(result, inputs))

    notes = [heeding_model(with_flags(note), options) for note in result.notes]
    doubts = [note for note in notes if _DOUBT.match(note)]
    notes = [note for note in notes if note not in doubts]
    diverged = int((result.status == Status.DIVERGED).sum())
    if diverged and not doubts:
        doubts.append(f"{diverged} problems diverged.")
    for note in notes:
        print(note)
    if result.intercept is not None:
        intercepts = [f"{value:.6g}" for value in result.intercept.flatten().tolist()]
        print(f"Intercept: {listed(intercepts, _MOST_INTERCEPTS)}")
    if inputs.truth is not None:
        print(_error(result.x, inputs.truth))
    for doubt in doubts:
        print(f"warning: {doubt}", file=sys.stderr)


def _iterations(result: Result, inputs: Inputs) -> str:
    average = f"{float(result.iterations.float().mean()):.0f} iterations on average"
    converged = int(result.converged.sum())
    has_fixed_depth = inputs.model is not None or inputs.prior not in (None, "learn")
    if has_fixed_depth or (inputs.prior == "learn" and not converged):
        return f"Ran {average}."
    return f"{converged} of {result.status.numel()} converged, in {average}."


def _error(estimate: Tensor, truth: Tensor) -> str:
    errors = nmse(estimate, truth.to(estimate.device))
    text = f"Error against the truth (NMSE): {db(errors.mean()):.1f} dB"
    if errors.numel() > 1:
        text += f" on average, from {db(errors.min()):.1f} to {db(errors.max()):.1f} dB"
    return f"{text}."
