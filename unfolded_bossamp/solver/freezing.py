"""Telling the parameters that a solver holds fixed, until it is unfolded, from those that the user has frozen."""

from collections.abc import Iterator

from torch import nn

# On each module, the names of its parameters that the solver has switched off. Unlike a mark on a parameter, this
# survives copying.
_HELD = "_held_fixed"


def hold_fixed(module: nn.Module) -> None:
    """Switch off all gradients, and remember which were on."""
    frozen = frozen_by_user(module)
    module.requires_grad_(False)
    keep_frozen(module, frozen)


def frozen_by_user(module: nn.Module) -> set[nn.Parameter]:
    return {
        parameter
        for owner, name, parameter in _parameters_of(module)
        if not parameter.requires_grad and name not in vars(owner).get(_HELD, ())
    }


def keep_frozen(module: nn.Module, frozen: set[nn.Parameter]) -> None:
    """Freeze those parameters again. Any other without a gradient counts as held by the solver."""
    for owner, name, parameter in _parameters_of(module):
        held = set(vars(owner).get(_HELD, ())) - {name}
        if parameter in frozen:
            parameter.requires_grad_(False)
        elif not parameter.requires_grad:
            held.add(name)
        setattr(owner, _HELD, held)


def _parameters_of(module: nn.Module) -> Iterator[tuple[nn.Module, str, nn.Parameter]]:
    for owner in module.modules():
        for name, parameter in owner.named_parameters(recurse=False):
            yield owner, name, parameter
