"""What `recover` prints about its result."""

import sys

from torch import Tensor

from ...files.notes import counted, listed
from ...metrics import db, nmse
from ...solver import Result, Status
from .inputs import Inputs
from .wording import with_flags

_MOST_INTERCEPTS = 12


def print_summary(result: Result, inputs: Inputs) -> None:
    count = result.x.shape[:-1].numel()
    m, n = inputs.operator.shape
    each = "" if count == 1 else " each"
    print(f"Recovered {counted(count, 'signal')} of {n} entries from {m} measurements{each}.")
    if not count:
        return
    print(_iterations(result, inputs))

    notes = [with_flags(note) for note in result.notes]
    diverged = int((result.status == Status.DIVERGED).sum())
    warning = None
    if result.trusted is not None and not result.trusted.all():
        warning = notes.pop()  # The last note gives the reason.
    elif diverged:
        warning = f"{diverged} problems diverged."
    for note in notes:
        print(note)
    if result.intercept is not None:
        intercepts = [f"{value:.6g}" for value in result.intercept.flatten().tolist()]
        print(f"Intercept: {listed(intercepts, _MOST_INTERCEPTS)}")
    if inputs.truth is not None:
        print(_error(result.x, inputs.truth))
    if warning:
        print(f"warning: {warning}", file=sys.stderr)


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
