"""Any module, as training and comparing see it: what it knows of the measurements, and how it is called."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from ..likelihoods import Likelihood
from ..operators import Operator
from ..solver import BOSSAMP, Result
from ..solver.unfolding import hold_fixed
from ..structures import Neighborhood
from ..utilities.tensors import real_type, with_precision
from ..utilities.values import Value
from .batches import Batch

# An argument with one of these names is given the matrix as a tensor, and any other an `Operator`.
MATRIX_NAMES = ("A", "H", "Phi", "phi", "matrix")


class Network:
    """A module or function that maps `y` to an estimate. This is the one place that knows how to call it.

    Args:
        module: It is called with `y`, and with the operator and `noise_variance` if it has arguments for them. It may
            have `iterates`, which is called likewise, and `solve`, which returns a `Result`.
        operator: What measures the signals, if the module holds no `Operator` itself.
    """

    def __init__(self, module: Any, operator: Operator | None = None) -> None:
        self.module = module
        self.parts: list[nn.Module] = list(module.modules()) if isinstance(module, nn.Module) else []
        self.solver = next((part for part in self.parts if isinstance(part, BOSSAMP)), None)
        self._given_operator = operator
        self._holder = next((part for part in self.parts if _holds_operator(part)), None)
        self._arguments = {name: _arguments_of(getattr(module, name, None)) for name in ("solve", "iterates")}
        uncompiled = getattr(module, "_orig_mod", module)  # torch.compile hides the arguments.
        self._arguments["__call__"] = _arguments_of(getattr(uncompiled, "forward", module))

    @property
    def name(self) -> str:
        return type(self.module).__name__

    @property
    def is_solver(self) -> bool:
        """Whether the module is a `BOSSAMP`. `solver` may also be one inside it."""
        return self.solver is self.module

    @property
    def operator(self) -> Any:
        """It measures the examples that bring none."""
        return self._given_operator if self._holder is None else self._holder.operator

    @property
    def likelihood(self) -> Likelihood | None:
        return None if self.solver is None else self.solver.likelihood

    @property
    def axes(self) -> int:
        """2 if it is known to solve joint blocks (B, N), and otherwise 1."""
        return 1 if self.solver is None else self.solver.first_layer.denoiser.problem_axes

    @property
    def device(self) -> torch.device | None:
        return next((tensor.device for tensor in self._tensors()), None)

    @property
    def takes_operator(self) -> bool:
        return _operator_argument(self._arguments["__call__"]) is not None

    @property
    def takes_noise_variance(self) -> bool:
        return "noise_variance" in self._arguments["__call__"]

    @property
    def has_iterates(self) -> bool:
        return hasattr(self.module, "iterates")

    @property
    def has_solve(self) -> bool:
        return "history" in self._arguments["solve"]

    @property
    def needs_true_noise(self) -> bool:
        """Whether it has no noise variance of its own. A stage that keeps to `y` would then take `y` as exact."""
        if self.is_solver:
            return self.keeps_to_y and self.module.noise_variance is None
        return self.takes_noise_variance and _is_required(self._arguments["__call__"]["noise_variance"])

    @property
    def keeps_to_y(self) -> bool:
        """Whether each layer ends in agreement with the measurements, so that it cannot diverge."""
        return self.solver is not None and self.solver.first_layer.linear.agrees_with_y

    def why_all_rows_are_needed(self) -> str | None:
        """What keeps it from solving with only some rows of an operator, if anything does."""
        if not self.takes_operator:
            return f"{self.name}, which takes no operator,"
        if self.solver is not None and (self.solver.intercept or self.solver.noise_covariance is not None):
            return "A solver with an intercept or a noise_covariance"
        if self.likelihood is None or self.operator is None:
            return None
        try:
            self.likelihood.check(self.operator.shape[0] - 1)
        except ValueError:
            return "A likelihood with limits for each row"
        return None

    def check_rows_can_hide(self) -> None:
        if obstacle := self.why_all_rows_are_needed():
            raise ValueError(f"{obstacle} cannot solve with rows hidden, so it needs signals.")

    def measure(self, batch: Batch) -> Batch:
        """On the module's device, with the measurements that its operator and its instrument make."""
        batch = batch.to(self.device)
        if batch.noise_variance is None and batch.signals is not None and self.needs_true_noise:
            batch = batch._replace(noise_variance=batch.true_noise_variance(self.operator))
        return batch._replace(measurements=batch.measured(self.operator, self.likelihood), noise=None)

    def answer(self, batch: Batch) -> Result:
        """What a call gives. This and the next three methods take a batch that holds its measurements."""
        answer = self._call("__call__", batch)
        if isinstance(answer, Result):
            return answer
        if not isinstance(answer, Tensor):
            raise TypeError(
                f"{self.name} returned a {type(answer).__name__}. Return the estimate as one tensor, "
                "and each layer's from a method iterates(y)."
            )
        return _plain_result(_shaped_like_signals(answer, batch), None)

    def estimate(self, batch: Batch) -> Tensor:
        return self.answer(batch).x

    def layers(self, batch: Batch) -> Result:
        """With the estimate after each layer as its `history`, (layers, ..., N)."""
        history = self._call("iterates", batch)
        if not isinstance(history, Tensor) or history.ndim != batch.known.ndim + 1:
            history = torch.stack([_shaped_like_signals(estimate, batch) for estimate in history])
        return _plain_result(history[-1], history)

    def result(self, batch: Batch, history: bool = False) -> Result:
        """Of a module without `solve`, it holds only `x` and any `history`."""
        if self.has_solve:
            return self._call("solve", batch, history=history)
        iterates = self.layers(batch).history if history and self.has_iterates else None
        return _plain_result(self.estimate(batch), iterates)

    def _call(self, method: str, batch: Batch, **options: Any) -> Any:
        arguments = self._arguments[method]
        y = self._at_own_precision(batch.measured(None))
        inputs: list[Any] = [y if self.is_solver else y.clone()]  # It may write to y, which others get after it.
        if batch.noise_variance is not None and "noise_variance" in arguments:
            options["noise_variance"] = self._at_own_precision(batch.noise_variance)

        argument = _operator_argument(arguments)
        if argument is not None and (batch.operator is not None or self._holder is None or _is_required(argument)):
            operator = batch.operator_or(self.operator)
            if operator is not None and wants_matrix(argument):
                operator = self._at_own_precision(operator.to_dense())
            if argument.kind is not argument.KEYWORD_ONLY and argument.name == next(iter(arguments)):
                inputs.append(operator)
            else:
                options[argument.name] = operator
        return getattr(self.module, method)(*inputs, **options)

    def _at_own_precision(self, values: Tensor) -> Tensor:
        """A solver follows the data, but torch's layers refuse another precision than that of their weights."""
        if self.is_solver or not self.parts:
            return values
        weights = next(self.module.parameters(), None)
        return values if weights is None else with_precision(values, real_type(weights.dtype))

    def _tensors(self) -> Iterator[Tensor]:
        if self.parts:
            yield from self.module.buffers()
            yield from self.module.parameters()

    def __reduce__(self) -> tuple[Any, ...]:
        return Network, (self.module, self._given_operator)


def wants_matrix(argument: inspect.Parameter) -> bool:
    return argument.name in MATRIX_NAMES or argument.annotation in (Tensor, "Tensor", "torch.Tensor")


def _holds_operator(part: nn.Module) -> bool:
    return isinstance(getattr(part, "operator", None), Operator) and not isinstance(part, Operator)


def _arguments_of(function: Any) -> dict[str, inspect.Parameter]:
    """Those after `y`."""
    try:
        after_y = list(inspect.signature(function).parameters.values())[1:]
    except (TypeError, ValueError):  # There is no such method, or it is compiled code.
        return {}
    return {each.name: each for each in after_y if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}


def _operator_argument(arguments: dict[str, inspect.Parameter]) -> inspect.Parameter | None:
    """The first that is named like an operator, or that has no default."""
    for name, argument in arguments.items():
        if name in ("operator", *MATRIX_NAMES) or (_is_required(argument) and name != "noise_variance"):
            return argument
    return None


def _is_required(argument: inspect.Parameter) -> bool:
    return argument.default is argument.empty


def _plain_result(x: Tensor, history: Tensor | None) -> Result:
    unknown: dict[str, Any] = dict.fromkeys(("variance", "support_probability", "iterations", "status"))
    return Result(x=x, history=history, **unknown)


def _shaped_like_signals(estimate: Tensor, batch: Batch) -> Tensor:
    """A module may return pictures, as a solver does with a deepinv physics."""
    if batch.signals is None:
        return estimate.flatten(batch.known.ndim - 1)
    if estimate.numel() == batch.signals.numel() and len(estimate) == len(batch.signals):
        return estimate.reshape(batch.signals.shape)
    return estimate


def is_learned(operator: Operator | None) -> bool:
    return operator is not None and any(tensor.requires_grad for tensor in operator.held_tensors())


def untrained(solver: BOSSAMP) -> BOSSAMP:
    """The solver that this one was unfolded from, at the same depth. Its `free_weights` stay as they are."""
    fixed = solver.unfold(1, ())
    for part in fixed.layers.modules():
        if isinstance(part, Value):
            part.forget()
        elif isinstance(part, Neighborhood):
            part.reset_kernel()
    fixed.learned = ()
    fixed.max_iter = solver.max_iter
    fixed.activation_checkpointing = False
    hold_fixed(fixed.layers)
    return fixed.eval()


def free_weights(module: nn.Module) -> list[str]:
    """The names of the parameters that do not remember where they started, as a `Value` and a kernel do."""
    names = []
    for prefix, part in module.named_modules():
        if not isinstance(part, Value | Neighborhood):
            names += [name for name, _ in part.named_parameters(prefix, recurse=False)]
    return names


@contextmanager
def evaluating(parts: list[nn.Module]) -> Iterator[None]:
    """In evaluation mode batch normalization keeps its statistics, and dropout is off. Each part gets its mode back."""
    switched = [part for part in parts if part.training]
    for part in switched:
        part.training = False
    try:
        yield
    finally:
        for part in switched:
            part.training = True


def frozen_parts(module: nn.Module) -> list[nn.Module]:
    """Those whose parameters are all frozen, and all within them."""
    frozen: list[nn.Module] = []
    for part in module.modules():
        learns = [parameter.requires_grad for parameter in part.parameters()]
        if learns and not any(learns):
            frozen += part.modules()
    return frozen
