"""What a method is."""

import dataclasses
from collections.abc import Callable, Collection
from typing import NamedTuple

import torch

from ...solver import Result, Status
from ..answer import Answer
from ..options import Options
from ..problem import InverseProblem


class Method(NamedTuple):
    name: str  # For messages.
    uses: Callable[[Options], Collection[str]]  # The options that have an effect. Any other that is given is warned of.
    solve: Callable[[InverseProblem, Options], Answer]


def as_finished(result: Result) -> Result:
    """For a method of fixed length, reaching its end is no failure."""
    status = torch.where(result.status == Status.MAX_ITER, int(Status.CONVERGED), result.status)
    return dataclasses.replace(result, status=status)
