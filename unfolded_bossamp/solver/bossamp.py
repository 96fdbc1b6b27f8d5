"""The solver as a module."""

import copy
import dataclasses
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from .._checks import check_choice, check_choices, check_count, check_number
from .._tensors import Module, as_tensor, real_type, without_autocast
from ..operators import Composed, Dense, Operator, as_operator
from ..operators.physics import as_physics
from ..priors import Prior
from ..structures import Joint, Structure
from ..structures.base import Unstructured
from . import assembly
from .batches import map_leaves
from .domain import as_basis
from .driver import Driver, advance, chunk_size
from .fused import FusedLayer, can_fuse
from .inputs import Inputs, check_entries, checked_noise, decorrelated, prepare_inputs, unknowns_type, working_operator
from .layer import LEARNABLE, Layer
from .outcome import Outcome
from .outputs import result_of, signal_of
from .result import ConvergenceWarning, Result, Status
from .start import prepared, start
from .state import Problem, State, Step

_BUILT_IN = ("prior", "structure", "schedule", "linear", "damping", "tune", "bands")

# Entering compiled code costs more than a small problem's iteration, so it runs several at each entry.
_SMALL, _COMPILED_STRIDE = 2**12, 4


class BOSSAMP(Module):
    """Recovers `x` (..., N) from `y = A x + w` (..., M). With the defaults it is the paper's algorithm.

    Args:
        operator: A matrix (..., M, N), an operator, or None to pass one with each call. The solver keeps its
            own copy of a matrix, unless that requires a gradient.
        prior: What is known of each entry.
        structure: Which entries are zero together; None for no structure.
        max_iter: The most iterations.
        tol: A problem stops when |x_new - x| <= tol |x|. 0 runs exactly `max_iter` iterations, with no branch
            on data and no host sync.
        schedule: "paper": a group update serves the next iteration. "immediate": it serves this one.
        linear: "amp" for i.i.d.-like matrices; "vamp" for ill-conditioned, orthogonal or nonzero-mean ones;
            "ep" for coherent ones. The last two need `noise_variance`, or "noise" in `tune`.
        damping: The share of the old value that is kept, in [0, 1).
        noise_variance: A number, or one for each vector of `y`. If the noise is tuned, its start.
        tune: Any of "prior" and "noise", estimated from each problem's own measurements.
        basis: Where the signal is sparse: a synthesis matrix or operator (`signal = basis @ coefficients`), or
            for a 1-D signal "dct" or a wavelet's name. The prior and structure then describe the coefficients.
        decorrelate: With `Joint` and one matrix, solve on the principal axes of each problem's blocks.
        bands: A label for each entry. Each band gets a tuned prior of its own.
        check_every: Iterations between two host syncs when `tol` is positive. It changes no result.
    """

    noise_variance: Tensor | None

    def __init__(
        self,
        operator: Any,
        prior: Prior,
        structure: Structure | None = None,
        *,
        max_iter: int = 100,
        tol: float = 1e-4,
        schedule: str = "paper",
        linear: str = "amp",
        damping: float = 0.0,
        noise_variance: Any = None,
        tune: Iterable[str] = (),
        basis: Any = None,
        decorrelate: bool = False,
        bands: Any = None,
        check_every: int = 1,
    ) -> None:
        super().__init__()
        self.max_iter, self.tol = check_count(max_iter, "max_iter"), check_number(tol, "tol", least=0)
        self.check_every = check_count(check_every, "check_every")
        self.schedule = check_choice(schedule, "schedule", ("paper", "immediate"))
        self.linear = check_choice(linear, "linear", assembly.LINEAR_STAGES)
        self.tune = check_choices(tune, "tune", ("prior", "noise"))
        self.learned: tuple[str, ...] = ()
        self.activation_checkpointing = False
        self._compiled_advance: Callable[..., Any] | None = None

        self.operator = None if operator is None else own_operator(operator)
        if isinstance(basis, str):
            if self.operator is None:
                raise ValueError("Without an operator, a basis needs its shape: use DCTBasis or WaveletBasis.")
            basis = as_basis(basis, self.operator.shape[1])
        self.basis = None if basis is None else own_operator(basis)
        self.decorrelate = bool(decorrelate)
        if decorrelate and not isinstance(structure, Joint):
            raise ValueError("decorrelate rotates the blocks of a Joint structure. Pass Joint(), or leave it out.")
        self._composed: list[Composed] = []  # A list keeps it out of the state dict, which has both its parts.
        noise = None if noise_variance is None else checked_noise(noise_variance).detach().double().clone()
        self.register_buffer("noise_variance", noise)
        if noise is None:
            assembly.require_noise(self.linear, self.tune)
        layer = assembly.build_layer(prior, structure, self.schedule, self.linear, damping, self.tune, bands)
        self.layers = nn.ModuleList([layer])
        self.register_load_state_dict_post_hook(_prepare_after_loading)
        if self.operator is not None:
            self._follow_operator(self.operator)
            assembly.check_fit(layer, self.in_basis(self.operator))
            self._prepare()

    @property
    def prior(self) -> Prior:
        """The first layer's prior."""
        return self.first_layer.prior

    @property
    def structure(self) -> Structure | None:
        """The first layer's structure."""
        structure = assembly.given_structure(self.first_layer)
        return None if isinstance(structure, Unstructured) else structure

    def forward(self, y: Any, operator: Any = None, *, noise_variance: Any = None) -> Tensor:
        """The estimate (..., N). `operator` and `noise_variance` replace the solver's own for this call.

        With a deepinv physics as the operator, `y` and the estimate have its shapes.
        """
        physics = as_physics(operator, y)
        outcome, inputs = self._run(y.flatten(1) if physics else y, physics or operator, noise_variance, history=False)
        x = signal_of(outcome.estimate.x, inputs, self.basis)
        return x.unflatten(-1, physics.image_shape) if physics else x

    def solve(self, y: Any, operator: Any = None, *, history: bool = False, noise_variance: Any = None) -> Result:
        """The estimate, how sure it is, and why each problem stopped."""
        result = result_of(*self._run(y, operator, noise_variance, history), self.basis)
        return dataclasses.replace(result, linear=self.linear, prior=result.prior if "prior" in self.tune else {})

    def start(self, y: Any, operator: Any = None, *, noise_variance: Any = None) -> tuple[State, Problem]:
        """What a layer takes, to run it by hand: `state = solver.layers[0](state, problem)`."""
        return self._start(y, operator, noise_variance)[:2]

    def unfold(
        self, layers: int, learn: Iterable[str] = ("damping", "prior"), *, activation_checkpointing: bool = False
    ) -> Self:
        """A new solver of this fixed depth, each layer with its own trainable copy of what `learn` names.

        Args:
            layers: The depth.
            learn: Any of "damping", "prior", "noise" and "structure".
            activation_checkpointing: Recompute each layer in the backward pass, to train in less memory.
        """
        check_count(layers, "layers")
        learn = check_choices(learn, "learn", LEARNABLE)
        # A matrix that requires a gradient belongs to the caller, so both solvers go on sharing it.
        tensors = () if self.operator is None else self.operator.held_tensors()
        net = copy.deepcopy(self, {id(tensor): tensor for tensor in tensors if tensor.requires_grad})
        net.learned = check_choices((*self.learned, *learn), "learn", LEARNABLE)
        net.layers = nn.ModuleList(copy.deepcopy(layer) for layer in self.layer_sequence(layers))
        for layer in net.layer_sequence(layers):
            layer._learn(net.learned)
        net.max_iter, net.tol, net.activation_checkpointing = layers, 0.0, activation_checkpointing
        net._prepare()
        return net

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile in place with `torch.compile`: the whole network at fixed depth, else one iteration."""
        self._prepare()
        if self.tol == 0:
            super().compile(*args, **kwargs)
        else:
            # On a CPU, Python between the kernels is much of a small problem's time; a C++ wrapper removes it.
            on_cpu = all(tensor.device.type == "cpu" for tensor in self.buffers())
            defaults: dict[str, Any] = {"options": {"cpp_wrapper": True}} if on_cpu and not (args or kwargs) else {}
            self._compiled_advance = torch.compile(advance, *args, **kwargs, **defaults)

    def __repr__(self) -> str:
        operator = "operator=None" if self.operator is None else f"operator={self.operator.extra_repr()}"
        unfolded = len(self.layers) > 1 or self.learned
        parts = [operator, type(self.prior).__name__ if unfolded else repr(self.prior), repr(self.structure)]
        parts += [f"linear={self.linear!r}", f"schedule={self.schedule!r}"] + [f"tune={self.tune}"] * bool(self.tune)
        if unfolded:
            count = sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)
            parts += [f"layers={len(self.layers)}", f"learn={self.learned}", f"parameters={count:,}"]
        else:
            parts += [self.first_layer.describe_value("damping"), f"max_iter={self.max_iter}", f"tol={self.tol:g}"]
        return f"{type(self).__name__}({', '.join(parts)})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _BUILT_IN and "layers" in self.__dict__.get("_modules", ()):
            raise AttributeError(f"{name} is built into the layers. Make a new solver to change it.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled_advance": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._prepare()
        return self

    @property
    def first_layer(self) -> Layer:
        return next(iter(self.layers))  # type: ignore[return-value]

    def layer_sequence(self, depth: int) -> list[Layer]:
        """The layer of each iteration: the last one repeats."""
        layers: list[Any] = list(self.layers)
        return layers[:depth] + layers[-1:] * (depth - len(layers))

    def _follow_operator(self, operator: Operator) -> None:
        dtype = None if operator.dtype is None else real_type(operator.dtype)
        self.layers.to(operator.device, dtype)
        if self.basis is not None:
            self.basis.to(operator.device)
        if self.noise_variance is not None:
            self.noise_variance = self.noise_variance.to(operator.device, dtype)

    def _prepare(self) -> None:
        """Work on the operator now, so that a call need not, and a trace finds the factors as constants."""
        if self.operator is not None and not any(tensor.requires_grad for tensor in self.operator.held_tensors()):
            operator = self.in_basis(self.operator)
            dtype = unknowns_type(operator.dtype or torch.get_default_dtype(), operator.is_complex, self.prior.field)
            prepared(self.first_layer.linear, working_operator(operator, dtype), dtype, inspect=True)

    def in_basis(self, operator: Operator) -> Operator:
        if self.basis is None:
            return operator
        if operator is not self.operator:
            return Composed(operator, self.basis)
        if not (self._composed and self._composed[0].operator is operator and self._composed[0].basis is self.basis):
            self._composed = [Composed(operator, self.basis)]
        return self._composed[0]

    def _start(self, y: Any, operator: Any, noise_variance: Any) -> tuple[State, Problem, Inputs]:
        layer, inspect, is_own = self.first_layer, self.tol > 0, operator is None
        if is_own and self.operator is None:
            raise ValueError("This solver has no operator of its own. Pass one: solver(y, operator).")
        y = as_tensor(y, "y", device=layer.prior.raw_value("density").start.device)
        operator = self.in_basis(as_operator(self.operator if is_own else operator, y))
        if inspect:
            check_entries(operator)
        noise = self.noise_variance if noise_variance is None else checked_noise(noise_variance, inspect)
        with without_autocast(y):
            inputs = prepare_inputs(y, operator, layer.prior.field, layer.structure.problem_axes, inspect)
            inputs = decorrelated(inputs) if self.decorrelate else inputs
            return *start(layer, inputs, noise, inspect or is_own), inputs

    def _run(self, y: Any, operator: Any, noise_variance: Any, history: bool) -> tuple[Outcome, Inputs]:
        state, problem, inputs = self._start(y, operator, noise_variance)
        steps: list[Step] = list(self.layer_sequence(self.max_iter))
        if fused := len(self.layers) == 1 and can_fuse(self.first_layer, state, problem):
            steps = [FusedLayer(self.first_layer, problem)] * self.max_iter
        elif self.activation_checkpointing and torch.is_grad_enabled():
            steps = [partial(checkpoint, step, use_reentrant=False) for step in steps]
        axes = self.first_layer.structure.problem_axes
        workspace = (
            state.x.shape[-1] * (self.prior.numbers_per_entry - 1)
            + self.first_layer.linear.workspace(inputs.operator) // 8
        )
        stride = self.check_every
        small = (fused or self._compiled_advance is not None) and state.x.numel() <= _SMALL
        if self._compiled_advance and small:
            stride = max(stride, _COMPILED_STRIDE)
        driver = Driver(steps, self.tol, axes, stride, history, self._compiled_advance or advance)
        run = partial(driver.run, state, problem, chunk_size(state.x, inputs.operator, axes, workspace))
        with without_autocast(inputs.y):
            # Inference mode takes a tenth off each small operation. The copies are ordinary tensors again.
            outcome = map_leaves(torch.clone, torch.inference_mode()(run)()) if fused and small else run()
        if self.tol > 0 and (diverged := outcome.status.flatten().tolist().count(Status.DIVERGED)):
            message = (
                f"{diverged} of {outcome.status.numel()} problems diverged, and return their best iterate. "
                f"Try {assembly.REMEDIES[self.linear]}, or let ub.recover choose."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return outcome, inputs


def _prepare_after_loading(solver: BOSSAMP, _: Any) -> None:
    solver._prepare()


def own_operator(given: Any) -> Operator:
    """An operator that `.to()` and `load_state_dict` can change without touching the caller's."""
    operator = as_operator(given)
    check_entries(operator)
    if isinstance(given, Tensor) and isinstance(operator, Dense) and not given.requires_grad:
        with torch.inference_mode(False):
            return Dense(operator.matrix.clone(memory_format=torch.contiguous_format))
    return operator
