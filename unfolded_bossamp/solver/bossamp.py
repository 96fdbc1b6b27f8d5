"""The solver as a module."""

import copy
import inspect
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from ..compat import current_key, update_pickled
from ..denoisers import Denoiser, SparseDenoiser
from ..likelihoods import Gaussian, Likelihood
from ..messages import Problem, State, Step
from ..operators import Operator, as_operator
from ..operators.base import is_one_for_all_blocks
from ..operators.bases import as_basis
from ..priors import Prior
from ..stages import Stage
from ..structures import Structure
from ..structures.base import Unstructured
from ..utilities.checks import check_choice, check_choices, check_count, check_number
from ..utilities.limits import check_size
from ..utilities.tensors import complex_type, modules_of, moved, real_type, with_precision, without_autocast
from ..utilities.values import Learned
from . import native
from .base import Solver, copy_of, learned_tensors, own_operator
from .frame import Frame, Rotated, UnitSize
from .inputs import check_mixing, checked_axes, checked_covariance, checked_noise, working_type
from .layer import LEARNABLE, Layer, build_layer, start
from .loop import RULES, Driver, Repeating, advance, chunk_size
from .prepared import Prepared, Recipe, prepared
from .result import Result
from .unfolding import hold_fixed, repeating_last, unfolded_layers

_BUILT_INTO_LAYERS = ("prior", "structure", "schedule", "linear", "likelihood", "damping", "tune", "bands")

# Up to so many measurements, entering compiled code costs more than an iteration. So it runs several at each entry.
_SMALL = 2**11
_COMPILED_STRIDE = 4


class BOSSAMP(Solver):
    """Recovers `x` (..., N) from `y = A x + w` (..., M). With the defaults it is the paper's algorithm.

    Args:
        operator: A matrix (..., M, N), an operator, or None to pass one with each call. The solver keeps its
            own copy of a matrix, unless that requires a gradient.
        prior: What is known of each entry. In place of prior and structure, also a `Denoiser` or any module
            of `(u, noise)`. With `linear="sbl"`, None.
        structure: Which entries are zero together; None for no structure.
        max_iter: The most iterations.
        tol: A problem stops when |x_new - x| <= tol |x|. 0 runs exactly `max_iter` iterations, with no branch
            on data and no host sync.
        schedule: "paper": a group update serves the next iteration. "immediate": it serves this one.
        linear: "amp" for i.i.d.-like matrices; "vamp" for ill-conditioned, orthogonal or nonzero-mean ones;
            "ep" for coherent ones; the name of another stage, or a `Stage`. VAMP and EP need `noise_variance`, or
            "noise" in `tune`.
        damping: The share of the old value that is kept, in [0, 1).
        noise_variance: A number, or one for each vector of `y`. If the noise is tuned, its start.
        tune: Any of "prior" and "noise", estimated from each problem's own measurements.
        basis: Where the signal is sparse: a synthesis matrix or operator (`signal = basis @ coefficients`), or
            for a 1-D signal "dct" or a wavelet's name. The prior and structure then describe the coefficients.
        decorrelate: With `Joint` and one matrix, solve on the principal axes of each problem's blocks.
            "auto" does so only where they correlate, and a unitary matrix (B, B) gives fixed axes as its columns.
        bands: A label for each entry. Each band gets a tuned prior of its own.
        check_every: Iterations between two host syncs when `tol` is positive. It changes no result.
        likelihood: How `y` arises from `A x`; by default through white Gaussian noise.
        normalize: The prior describes the problem with unit columns and measurements of unit power, so that no unit
            matters. Rows that an operator declares orthonormal are left so.
        real: `x` is real although the operator or `y` is complex.
        intercept: `y = A x + c + w`, with an unknown number `c` for each vector.
        noise_covariance: (M,) or (M, M), up to a factor. `noise_variance` is then the mean over the measurements.
        stop: "step" goes by `tol` alone. "error" also stops once the support has settled, and the entries of `x`
            move by less than 5% of their posterior standard deviations.
    """

    noise_variance: Tensor | None
    noise_covariance: Tensor | None
    axes: Tensor | None

    def __init__(
        self,
        operator: Any,
        prior: Prior | Denoiser | nn.Module | None,
        structure: Structure | None = None,
        *,
        max_iter: int = 100,
        tol: float = 1e-4,
        schedule: str = "paper",
        linear: str | Stage = "amp",
        damping: float = 0.0,
        noise_variance: Any = None,
        tune: Iterable[str] = (),
        basis: Any = None,
        decorrelate: Any = False,
        bands: Any = None,
        check_every: int = 1,
        likelihood: Likelihood | None = None,
        normalize: bool = False,
        real: bool = False,
        intercept: bool = False,
        noise_covariance: Any = None,
        stop: str = "step",
    ) -> None:
        super().__init__()
        self.max_iter = check_count(max_iter, "max_iter")
        self.tol = check_number(tol, "tol", least=0)
        if not self.tol:
            check_size(self.max_iter, "With tol=0, max_iter", "iterations")
        self.check_every = check_count(check_every, "check_every")
        self.stop = check_choice(stop, "stop", RULES)
        self.schedule = check_choice(schedule, "schedule", ("paper", "immediate"))
        self.tune = check_choices(tune, "tune", ("prior", "noise"))
        self.learned: tuple[str, ...] = ()
        self.activation_checkpointing = False
        self._compiled_advance: Callable[..., Any] | None = None

        self.operator = None if operator is None else own_operator(operator)
        self.basis = _own_basis(basis, self.operator)
        self.normalize = bool(normalize)
        self.real = bool(real)
        self.intercept = bool(intercept)
        self.decorrelate, axes = _decorrelation(decorrelate)
        covariance = None if noise_covariance is None else checked_covariance(noise_covariance)
        self.register_buffer("axes", axes)
        self.register_buffer("noise_variance", _own_noise(noise_variance))
        self.register_buffer("noise_covariance", covariance)

        layer = build_layer(prior, structure, linear, likelihood, damping, self.schedule, self.tune, bands)
        if layer.needs_noise and noise_variance is None and "noise" not in self.tune:
            part = f'linear="{layer.linear.name}"' if layer.linear.needs_noise else type(likelihood).__name__
            raise ValueError(f'{part} needs the noise: pass noise_variance, or tune=("noise",) to estimate it.')
        hold_fixed(layer)
        self.linear = layer.linear.name
        self.layers = nn.ModuleList([layer])
        self._check_combination()

        self.register_load_state_dict_post_hook(_prepare_after_loading)
        if self.operator is not None:
            self._follow_operator(self.operator)
            self.check_operator(self.operator)
            self._prepare_own()

    @property
    def prior(self) -> Any:
        """The first layer's prior, or the denoiser in its place."""
        return self.first_layer.prior

    @property
    def structure(self) -> Structure | None:
        """The first layer's structure."""
        layer = self.first_layer
        structure = None if layer.structure is None else layer.linear.given_structure(layer.structure)
        return None if isinstance(structure, Unstructured) else structure

    @property
    def likelihood(self) -> Likelihood | None:
        """The first layer's likelihood, unless it is the Gaussian one."""
        return None if isinstance(self.first_layer.likelihood, Gaussian) else self.first_layer.likelihood

    @property
    def instrument(self) -> Likelihood | None:
        return self.likelihood

    @property
    def problem_axes(self) -> int:
        return self.first_layer.denoiser.problem_axes

    @property
    def remedy(self) -> str:
        return f"Try {self.first_layer.linear.remedy}, or let ub.recover choose."

    def iterates(self, y: Any, operator: Any = None, noise_variance: Any = None) -> Tensor:
        """The estimate after each layer, (layers, ..., N)."""
        result = self.solve_quietly(y, operator, noise_variance, history=True)
        self._warn_of_divergence(result)
        return result.history  # type: ignore[return-value]

    def start(self, y: Any, operator: Any = None, *, noise_variance: Any = None) -> tuple[State, Problem]:
        """What a layer takes, to run it by hand: `state = solver.layers[0](state, problem)`."""
        frame = self.entering(y, operator, noise_variance)
        with without_autocast(frame.y.device):
            return start(self.first_layer, frame, self.max_iter)

    def prepare(self, operator: Any) -> Prepared:
        """The work on an operator, done once, to pass with each call in its place."""
        operator = as_operator(operator)
        recipe = self.recipe(operator, operator.dtype or torch.get_default_dtype())
        return prepared(operator, recipe).following(operator)

    def unfold(
        self,
        layers: int,
        learn: Iterable[str] = ("damping", "prior"),
        *,
        activation_checkpointing: bool = False,
        tied: bool | None = None,
    ) -> Self:
        """A new solver of this fixed depth, each layer with its own trainable copy of what `learn` names.

        Args:
            layers: The depth.
            learn: Any of "damping", "prior", "noise", "structure" and "stage". The parameters of your own stage are
                learned with any of them, and with "stage" alone nothing else is.
            activation_checkpointing: Recompute each layer in the backward pass, to train in less memory.
            tied: True gives all layers one set of values, and False each its own. By default, what the layers have in
                common stays so.
        """
        check_size(check_count(layers, "layers"), "layers", "layers")
        learn = check_choices(learn, "learn", LEARNABLE)
        # A matrix that requires a gradient belongs to the caller, so both solvers go on sharing it.
        net = copy.deepcopy(self, learned_tensors(self.operator) | learned_tensors(self.basis))
        net.learned = check_choices((*self.learned, *learn), "learn", LEARNABLE)
        net.layers = unfolded_layers(net.layer_sequence(len(net.layers)), layers, net.learned, tied)
        net.max_iter = layers
        net.tol = 0.0
        net.activation_checkpointing = activation_checkpointing
        net._prepare_own()
        return net

    def compile(self, *args: Any, **kwargs: Any) -> None:
        """Compile in place with `torch.compile`: the whole network at fixed depth, else one iteration."""
        self._prepare_own()
        if self.tol == 0:
            super().compile(*args, **kwargs)
            return
        if not (args or kwargs) and all(tensor.is_cpu for tensor in self.buffers()):
            # On a CPU, Python between the kernels is much of a small problem's time; a C++ wrapper removes it.
            kwargs = {"options": {"cpp_wrapper": True}}
        self._compiled_advance = torch.compile(advance, *args, **kwargs)

    def arguments(self) -> dict[str, Any]:
        """Those of the constructor that make this solver, before any unfolding."""
        layer = self.first_layer
        tuning = layer.denoiser.tuning if isinstance(layer.denoiser, SparseDenoiser) else None
        bands = None if tuning is None else tuning.bands
        held_elsewhere = {
            "linear": layer.linear,
            "decorrelate": self.decorrelate if self.axes is None else self.axes,
            "damping": layer.stored_value("damping").start,
            "bands": None if bands is None else bands.labels,
        }
        names = [name for name in inspect.signature(BOSSAMP).parameters if name not in held_elsewhere]
        return {name: getattr(self, name) for name in names} | held_elsewhere

    def __repr__(self) -> str:
        is_unfolded = len(self.layers) > 1 or self.learned
        prior = self.prior or self.first_layer.denoiser
        sides = None if self.operator is None else self.operator.extra_repr()
        parts = [
            f"operator={sides}",
            type(prior).__name__ if is_unfolded else repr(prior),
            repr(self.structure),
            f"linear={self.linear!r}",
            f"schedule={self.schedule!r}",
        ]
        if self.tune:
            parts.append(f"tune={self.tune}")
        if is_unfolded:
            count = sum(parameter.numel() for parameter in self.parameters() if parameter.requires_grad)
            parts += [f"layers={len(self.layers)}", f"learn={self.learned}", f"parameters={count:,}"]
        else:
            parts += [self.first_layer.describe_value("damping"), f"max_iter={self.max_iter}", f"tol={self.tol:g}"]
        return f"{type(self).__name__}({', '.join(parts)})"

    def __setattr__(self, name: str, value: Any) -> None:
        if name in _BUILT_INTO_LAYERS and "layers" in self.__dict__.get("_modules", ()):
            raise AttributeError(f"{name} is built into the layers. Make a new solver to change it.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_compiled_advance": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        update_pickled(self.layers)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        for key in [key for key in state if key.startswith(prefix)]:
            state[prefix + current_key(key.removeprefix(prefix), self.first_layer)] = state.pop(key)
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        super()._apply(fn, recurse)
        self._prepare_own()
        return self

    @property
    def first_layer(self) -> Layer:
        return next(iter(self.layers))  # type: ignore[return-value]

    def layer_sequence(self, depth: int) -> list[Layer]:
        """The layer of each iteration: the last one repeats."""
        layers: list[Any] = list(self.layers)
        return repeating_last(layers, depth)

    def _check_combination(self) -> None:
        denoiser = self.first_layer.denoiser
        if self.decorrelate and denoiser.problem_axes == 1:
            raise ValueError("decorrelate rotates the blocks of a Joint structure. Pass Joint(), or leave it out.")
        if self.real and denoiser.field == "complex":
            raise ValueError("real=True does not go with a complex prior.")
        if self.likelihood and self.decorrelate:
            raise ValueError("A likelihood reads each block as it is, but decorrelate mixes them. Leave out one.")

    def _follow_operator(self, operator: Operator) -> None:
        dtype = None if operator.dtype is None else real_type(operator.dtype)
        self.layers.to(operator.device, dtype)
        if self.basis is not None and operator.device not in (None, self.basis.device):
            self.basis = copy_of(self.basis).to(operator.device)
        for name, values in list(self.named_buffers(recurse=False)):
            setattr(self, name, moved(with_precision(values, dtype or values.dtype), operator.device))

    def check_operator(self, operator: Operator) -> None:
        m = operator.shape[0]
        self.first_layer.check(m, (self.basis or operator).shape[1])
        check_mixing(m, self.noise_covariance, self.intercept, self.likelihood)

    def _prepare_own(self) -> None:
        """Work on the operator now, so that a call need not, and a trace finds the factors as constants."""
        if self.operator is not None and not any(tensor.requires_grad for tensor in self.operator.held_tensors()):
            self.prepare(self.operator)

    def recipe(self, operator: Operator, given: torch.dtype) -> Recipe:
        layer, covariance = self.first_layer, self.noise_covariance
        if covariance is not None and covariance.is_complex():
            given = complex_type(given)
        field = "real" if self.real else layer.denoiser.field
        dtype, split = working_type(given, operator, field, self.basis)
        if layer.denoiser.takes_parts:
            dtype, split = real_type(dtype), True
        return Recipe(
            layer.linear.prepare,
            layer.linear.preparation_key(),
            dtype,
            split,
            self.basis,
            unit_columns=self.normalize and layer.denoiser.is_entrywise,  # Other denoisers need neighbors in one unit.
            covariance=covariance,
            intercept=self.intercept,
            rough_energy=not layer.linear.needs_column_norms,
            in_parts=layer.denoiser.takes_parts,
        )

    def entering(self, y: Any, operator: Any, noise_variance: Any) -> Frame:
        frame = super().entering(y, operator, noise_variance)
        denoiser = self.first_layer.denoiser
        if self.decorrelate and is_one_for_all_blocks(frame.prepared.source):
            with without_autocast(frame.y.device):
                frame = frame.then(Rotated(frame.measured.y, self.decorrelate == "auto", self.axes))
        elif self.decorrelate is True:
            raise ValueError("decorrelate needs one matrix for all blocks of a problem. Leave it out.")
        if self.normalize:
            together = denoiser.blocks_share_unit and denoiser.problem_axes == 2
            y = frame.measured.y
            if denoiser.takes_parts:  # Its prior is for complex measurements of unit power.
                y = 2**0.5 * y
            frame = frame.then(UnitSize.of(y, together))
        return frame

    def iterate(self, frame: Frame, history: bool) -> Result:
        layer = self.first_layer
        driver = self._driver(frame, history)
        trains = self.learned and torch.is_grad_enabled() and any(each.requires_grad for each in self.parameters())
        result = None if trains else native.run(self.layers, driver, frame)
        if result is None:
            result = self._run_layers(driver, *start(layer, frame, self.max_iter))
        elif self.tol and not result.converged.all():
            result = driver.rescued(result, *start(layer, frame, self.max_iter))
        return replace(result, linear=self.linear, prior=result.prior if layer.denoiser.is_tuned else {})

    def _driver(self, frame: Frame, history: bool) -> Driver:
        stride = self.check_every
        if self._compiled_advance is not None and frame.measured.y.numel() <= _SMALL:
            stride = max(stride, _COMPILED_STRIDE)
        go_on = self._compiled_advance or advance
        finish = self.first_layer.linear.finish
        return Driver(self._steps(), self.tol, self.problem_axes, RULES[self.stop], history, stride, go_on, finish)

    def _steps(self) -> Sequence[Step]:
        """The step of each iteration. With a tolerance, `max_iter` may be far more than a list could hold."""
        steps: list[Any] = list(self.layers)
        if self.activation_checkpointing and torch.is_grad_enabled():
            steps = [partial(checkpoint, layer, use_reentrant=False) for layer in steps]
        return Repeating(steps, self.max_iter) if self.tol else repeating_last(steps, self.max_iter)

    def _run_layers(self, driver: Driver, state: State, problem: Problem) -> Result:
        chunk = chunk_size(state.x, problem.operator, driver.axes, _workspace(self.first_layer, state, problem))
        if not self.learned:
            return driver.run(state, problem, chunk)
        learned = None
        if not torch.compiler.is_compiling():  # A compiler merges small operations by itself.
            learned = Learned(modules_of(self.layers), problem.floor.dtype)
        result = driver.run(state._replace(learned=learned), problem, chunk)
        return self._touching_all_parameters(result, learned) if torch.is_grad_enabled() else result

    def _touching_all_parameters(self, result: Result, learned: Learned | None) -> Result:
        """Some of the last layer's values cannot reach x, yet DistributedDataParallel waits for a gradient of each."""
        tensors = list(self.layers.parameters()) if learned is None else [*learned.stacks, *learned.other_parameters]
        firsts = [tensor.flatten()[:1].real for tensor in tensors if tensor.requires_grad]
        if not firsts:
            return result
        nothing = 0 * torch.cat(firsts).sum()
        history = None if result.history is None else result.history + nothing
        return replace(result, x=result.x + nothing, history=history)


def _workspace(layer: Layer, state: State, problem: Problem) -> int:
    """About how many numbers one vector needs in the cache, besides its state."""
    of_denoiser = state.x.shape[-1] * (layer.denoiser.numbers_per_entry // 2)
    return of_denoiser + layer.linear.workspace(problem.operator) // 8


def _own_basis(basis: Any, operator: Operator | None) -> Operator | None:
    if isinstance(basis, str):
        if operator is None:
            raise ValueError("Without an operator, a basis needs its shape: use DCTBasis or WaveletBasis.")
        basis = as_basis(basis, operator.shape[1])
    return None if basis is None else own_operator(basis)


def _own_noise(noise_variance: Any) -> Tensor | None:
    if noise_variance is None:
        return None
    return checked_noise(noise_variance).detach().to("cpu", torch.float64, copy=True)


def _decorrelation(decorrelate: Any) -> tuple[bool | str, Tensor | None]:
    """Whether to rotate the blocks, or "auto", and the fixed axes if there are any."""
    if getattr(decorrelate, "ndim", 0):
        return True, checked_axes(decorrelate)
    return "auto" if decorrelate == "auto" else bool(decorrelate), None


def _prepare_after_loading(solver: BOSSAMP, _: Any) -> None:
    solver._prepare_own()
