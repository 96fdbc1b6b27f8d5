"""A problem's signals from the user's files: arrays of signals or measurements, or a folder of pictures."""

import math
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.utils.data import Subset

from ...files.inputs import read_vectors
from ...files.pictures import read_pictures
from ...files.reading import TextOptions
from ...operators import Operator
from ...utilities.checks import check_grid, did_you_mean
from .named_signals import NAMED
from .settings import Data, Settings
from .signals import Part, Signals, patches_of, split_of

_LEAST_EXAMPLES = 3  # One each to train, to validate and to test.


def signals_in_files(settings: Settings, operator: Operator | None, all_for_testing: bool, gaps: bool) -> Signals:
    """With `gaps`, a measurement may be NaN."""
    data = settings.data
    if data.measurements is None and data.shape and Path(data.signals).is_dir():
        return _patches_in_folder(data, settings.seed, all_for_testing)

    x, y = _read_arrays(settings, operator, gaps)
    joint = settings.model.joint
    count = _checked_count(data, x, y, joint, least=1 if all_for_testing else _LEAST_EXAMPLES)
    split = split_of(count, data.test_share, settings.seed, all_for_testing)
    training, validation, test = (Part(_subset(x, indices), _subset(y, indices)) for indices in split)

    sides = (_signal_length(data, operator) or 0,)
    if x is not None:
        sides = x.shape[2:] if joint else x.shape[1:]
    n = math.prod(sides)
    shape = sides if len(sides) > 1 else None
    return Signals(training, validation, test, n=n, rows=max(1, n // 2), joint=joint, shape=shape)


def with_operator_for_each(signals: Signals, stack: Tensor, source: str) -> Signals:
    """The examples of a file, each with its matrix of the `stack`."""
    known = _known_in(signals.test)
    if not isinstance(known, Subset):
        raise ValueError(
            f"{source} holds a stack of {len(stack)} matrices, which goes with a file of as many signals or "
            "measurements. To draw an operator for each batch, use data.operators."
        )
    count = len(known.dataset)  # type: ignore[arg-type]
    if count != len(stack):
        raise ValueError(f"{source} holds {len(stack)} matrices, but there are {count} examples. Pair them up.")

    def paired(part: Part) -> Part:
        return part._replace(operators=_subset(stack, _known_in(part).indices))

    return replace(
        signals, training=paired(signals.training), validation=paired(signals.validation), test=paired(signals.test)
    )


def _patches_in_folder(data: Data, seed: int, all_for_testing: bool) -> Signals:
    pictures = read_pictures(data.signals)
    if len(pictures) < _LEAST_EXAMPLES and not all_for_testing:
        raise ValueError(f"{data.signals} needs three or more pictures: to train, to validate and to test.")
    shape = check_grid(data.shape or ())
    in_color = sum(_has_color(picture) for picture in pictures)
    if in_color and len(shape) == 2:
        warnings.warn(
            f"{in_color} of the {len(pictures)} pictures in {data.signals} are in color, and were made gray. "
            f"To keep their colors, give data.shape as {[*shape, 3]}.",
            stacklevel=2,
        )
    return patches_of(pictures, shape, split_of(len(pictures), data.test_share, seed, all_for_testing), seed)


def _has_color(picture: Any) -> bool:
    return picture.ndim == 3 and bool((picture != picture[..., :1]).any())


def _read_arrays(settings: Settings, operator: Operator | None, gaps: bool) -> tuple[Any, Any]:
    """The signals and the measurements. Either may be None."""
    data = settings.data
    options = TextOptions(**settings.text)
    x = y = None
    if data.has_signals:
        _refuse_misspelled_name(data.signals)
        n = _signal_length(data, operator)
        x, _ = read_vectors(data.signals, n, options, name="signals", layout=data.layout, images=True)
    if data.measurements is not None:
        m = None if operator is None else operator.shape[0]
        y, _ = read_vectors(data.measurements, m, options, name="measurements", layout=data.layout, missing=gaps)
    return x, y


def _refuse_misspelled_name(source: str) -> None:
    hint = did_you_mean(source, NAMED)
    if hint and "." not in source and not Path(source).exists():
        raise ValueError(f"{source!r} is neither a file nor a named problem.{hint}")


def _signal_length(data: Data, operator: Operator | None) -> int | None:
    if operator is not None:
        return operator.shape[1]
    return math.prod(data.shape) if data.shape else None


def _checked_count(data: Data, x: Any, y: Any, joint: bool, least: int) -> int:
    if x is not None and y is not None and len(y) != len(x):
        raise ValueError(f"There are {len(x)} signals but {len(y)} measurements. Pair them up.")
    known = y if x is None else x
    leading = ("count", "B") if joint else ("count",)
    if known.ndim > len(leading) and len(known) >= least:
        return len(known)
    axes = ", ".join(leading)
    if x is None:
        raise ValueError(f"{data.measurements} has shape {known.shape}. Give three or more vectors, as ({axes}, M).")
    raise ValueError(f"{data.signals} has shape {known.shape}. Give three or more signals, as ({axes}, N).")


def _subset(array: Any, indices: Any) -> Subset[Any] | None:
    return None if array is None else Subset(array, indices)


def _known_in(part: Part) -> Any:
    return part.measurements if part.signals is None else part.signals
