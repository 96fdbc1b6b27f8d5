"""Parameters that can be fixed or learned, and that stay valid whatever an optimizer does."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .checks import check_choice, check_finite
from .tensors import Module, abs2, as_tensor, widened, with_precision

_MOST_DAMPING = 0.999


def _grow(start: Tensor, shift: Tensor) -> Tensor:
    return start * shift.clamp(-20, 20).exp()


def _grow_odds(start: Tensor, shift: Tensor) -> Tensor:
    odds = _grow(start, shift)
    return (odds / (odds + (1 - start))).clamp(max=1 - torch.finfo(start.dtype).eps)


def _grow_density(start: Tensor, shift: Tensor) -> Tensor:
    return torch.where(start < 1, _grow_odds(start, shift), start)


def _grow_weights(start: Tensor, shift: Tensor) -> Tensor:
    weights = _grow(start, shift)
    return weights / weights.sum(-1, keepdim=True)


def _reflect(start: Tensor, shift: Tensor) -> Tensor:
    # A damping may start at exactly 0, where a sigmoid cannot reach and past which a clamp has no gradient.
    moved = start + shift
    return torch.where(moved < 0, -moved, moved).clamp(max=start.clamp(min=_MOST_DAMPING))


class Domain(NamedTuple):
    rule: str
    holds: Callable[[Tensor], Tensor]
    move: Callable[[Tensor, Tensor], Tensor]
    power: int  # The value scales with this power of the signal's unit.


DOMAINS = {
    "location": Domain("finite", torch.isfinite, torch.add, 1),
    "scale": Domain("positive", lambda v: v > 0, _grow, 1),
    "variance": Domain("positive", lambda v: v > 0, _grow, 2),
    "real": Domain("finite", torch.isfinite, torch.add, 0),
    "positive": Domain("positive", lambda v: v > 0, _grow, 0),
    "probability": Domain("between 0 and 1, both excluded", lambda v: (v > 0) & (v < 1), _grow_odds, 0),
    "density": Domain("above 0 and at most 1", lambda v: (v > 0) & (v <= 1), _grow_density, 0),
    "weights": Domain("positive", lambda v: v > 0, _grow_weights, 0),
    # Steps that suit the other values would throw a network's weights far off.
    "network": Domain("finite", torch.isfinite, lambda start, shift: torch.add(start, shift, alpha=0.05), 0),
    "share": Domain("at least 0 and below 1", lambda v: (v >= 0) & (v < 1), _reflect, 0),
}


class Value(Module):
    """A start, and once learned a `shift` away from it that begins at zero.

    So an untrained value is exactly its start, and a step of the optimizer means the same at any scale of
    the data: a positive value moves by factors, and a location in multiples of `unit`. `gain` takes the one large
    jump that a prior in the wrong unit needs.
    """

    start: Tensor
    unit: Tensor | None
    gain: Tensor | None
    shift: nn.Parameter | None

    def __init__(
        self,
        name: str,
        value: Any,
        domain: str,
        *,
        components: bool = False,
        neutral: float | None = None,
        unit: Tensor | None = None,
    ) -> None:
        super().__init__()
        self.domain = check_choice(domain, "domain", DOMAINS)
        self.components, self.neutral = components, neutral
        start = widened(as_tensor(value, name).detach()).clone()
        check_finite(start, name)
        if start.is_complex() and domain != "location":
            raise TypeError(f"{name} must be real.")
        if start.numel() == 0 or (components and start.ndim == 0):
            form = " in a list" if components else ""
            raise ValueError(f"{name} needs one or more values{form}, not {value!r}.")
        valid = DOMAINS[domain].holds(start)
        if not valid.all():
            raise ValueError(f"{name} must be {DOMAINS[domain].rule}, not {start[~valid][0].item():g}.")
        if domain == "weights":
            start /= start.sum(-1, keepdim=True)
        self.register_buffer("start", start)
        self.register_buffer("unit", _unit_for(start, unit) if domain == "location" else None)
        self.register_buffer("gain", None)
        self.register_parameter("shift", None)
        self._note_neutral()

    def _note_neutral(self) -> None:
        self.idle = self.neutral is not None and self.shift is None and bool((self.start == self.neutral).all())

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        if not self.start.is_meta:
            self._note_neutral()

    def learn(self) -> None:
        if self.shift is None:
            self.shift = nn.Parameter(torch.zeros_like(with_precision(self.start, self.start.dtype)))
            self.gain = self.shift.real.new_ones(()) if DOMAINS[self.domain].power else None
            self.idle = False

    def forget(self) -> None:
        self.shift, self.gain = None, None
        self._note_neutral()

    def rescale(self, factor: float) -> None:
        """Make a learned value follow signals that are `factor` times as large."""
        if self.gain is not None:
            self.gain = self.gain * factor ** DOMAINS[self.domain].power

    def fixed(self, dtype: torch.dtype) -> Tensor:
        return with_precision(self.start, dtype)

    def current(self, dtype: torch.dtype, start: Tensor | None = None) -> Tensor:
        """The value at the precision of `dtype`. A tuned `start` takes the place of the stored one."""
        value = self.fixed(dtype) if start is None else start
        if self.shift is None:
            return value
        return _moved(self.domain, value, self.shift, self.unit, self.gain, dtype)


def _moved(
    domain: str, start: Tensor, shift: Tensor, unit: Tensor | None, gain: Tensor | None, dtype: torch.dtype
) -> Tensor:
    if unit is not None:
        shift = shift * unit
    value = DOMAINS[domain].move(start, with_precision(shift, dtype))
    return value if gain is None else value * with_precision(gain, dtype)


class Learned:
    """The learned values among these `parts`, worked out at once.

    Each takes some five small operations, which on a GPU are as many launches. Stacked, all layers take those five.
    """

    def __init__(self, parts: Iterable[nn.Module], dtype: torch.dtype) -> None:
        alike: dict[Hashable, list[Value]] = {}
        parts = dict.fromkeys(parts)
        for part in parts:
            if isinstance(part, Value) and part.shift is not None:
                alike.setdefault((part.domain, part.start.shape, part.start.dtype), []).append(part)
        self.stacks: list[Tensor] = []
        self.current: dict[Value, Tensor] = {}
        for values in alike.values():
            if len(values) > 1:
                self.stacks.append(_moved_together(values, dtype))
                self.current.update(zip(values, self.stacks[-1].unbind(), strict=True))
        apart = [part for part in parts if part._parameters and part not in self.current]
        self.other_parameters = [each for part in apart for each in part._parameters.values() if each is not None]


def _moved_together(values: list[Value], dtype: torch.dtype) -> Tensor:
    def stacked(name: str) -> Any:
        tensors = [getattr(value, name) for value in values]
        return None if tensors[0] is None else torch.stack(tensors)

    start = with_precision(stacked("start"), dtype)
    gain = stacked("gain")
    if gain is not None:
        gain = gain.reshape(-1, *(1,) * (start.ndim - 1))
    return _moved(values[0].domain, start, stacked("shift"), stacked("unit"), gain, dtype)


def _unit_for(start: Tensor, spread: Tensor | None) -> Tensor:
    square = abs2(start)
    if spread is not None:
        square = square + (spread if spread.shape == start.shape else spread.square().mean().sqrt()).square()
    return torch.where(square > 0, square, 1.0).sqrt()


class HasValues(Module):
    """A module with named `Value`s. `module.name` reads one as a tensor; it is stored as `raw_name`."""

    def __init__(self) -> None:
        super().__init__()
        self.value_names: tuple[str, ...] = ()

    def add_value(self, name: str, value: Any, domain: str, **options: Any) -> None:
        self.add_module(f"raw_{name}", Value(name, value, domain, **options))
        self.value_names += (name,)

    def learn_values(self, names: Iterable[str] | None = None) -> None:
        for name in self.value_names if names is None else names:
            self.stored_value(name).learn()

    def stored_value(self, name: str) -> Value:
        return self._modules[f"raw_{name}"]  # type: ignore[return-value]

    def current(self, name: str, dtype: torch.dtype) -> Tensor:
        """The named value, at the precision of `dtype`."""
        return self.stored_value(name).current(dtype)

    def active_value(
        self, name: str, dtype: torch.dtype, start: Tensor | None = None, learned: Learned | None = None
    ) -> Tensor | None:
        """The named value, or None where it is fixed at a number that changes nothing."""
        value = self.stored_value(name)
        if value.idle and start is None:
            return None
        if start is None and learned is not None and value in learned.current:
            return learned.current[value]
        return value.current(dtype, start)

    def __getattr__(self, name: str) -> Any:
        if name in self.__dict__.get("value_names", ()):
            value = self.stored_value(name)
            return value.current(value.start.dtype)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self.__dict__.get("value_names", ()):
            raise AttributeError(f"{name} is read-only. Pass it to the constructor instead.")
        super().__setattr__(name, value)

    def describe_value(self, name: str) -> str:
        value = getattr(self, name).detach()
        if value.is_meta or value.numel() > 4 or value.ndim > 1:
            return f"{name}=<{'x'.join(map(str, value.shape))}>"
        text = ", ".join(f"{number:.3g}" for number in value.reshape(-1).tolist())
        return f"{name}=[{text}]" if value.ndim else f"{name}={text}"
