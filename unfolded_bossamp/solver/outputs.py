"""From what the layers computed back to the user's domain and types: the inverse of `inputs`."""

from torch import Tensor

from .._tensors import without_autocast
from ..operators import Operator
from .domain import to_signal, to_signal_variance
from .inputs import Inputs
from .outcome import Outcome
from .result import Result


def signal_of(unknowns: Tensor, inputs: Inputs, basis: Operator | None) -> Tensor:
    with without_autocast(unknowns):
        x = to_signal(unknowns, inputs.rotation, basis)
    return x if x.is_complex() else x.to(inputs.result_type)


def result_of(outcome: Outcome, inputs: Inputs, basis: Operator | None = None) -> Result:
    (x, variance, support_probability, noise, prior), iterations, status, history = outcome
    with without_autocast(x):
        if noise is not None:
            noise = to_signal_variance(noise, inputs.rotation, None).squeeze(-1) * (2 if inputs.split else 1)
        return Result(
            x=signal_of(x, inputs, basis),
            variance=to_signal_variance(variance, inputs.rotation, basis),
            support_probability=support_probability,
            iterations=iterations,
            status=status,
            noise_variance=noise,
            history=None if history is None else signal_of(history.movedim(status.ndim, 0), inputs, basis),
            prior=prior,
            coefficients=None if basis is None else to_signal(x, inputs.rotation, None),
        )
