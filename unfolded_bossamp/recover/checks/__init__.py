"""Checking an answer. Its own variance cannot vouch for it, since a wrong posterior can be sure of itself.

There are two witnesses. Held-out rows show a wrong model, a wrong matrix or pure noise. The bootstrap shows an error
that no row sees, as in a gap. Both only call the method again, on other data.
"""

from typing import NamedTuple

from torch import Tensor

from ..answer import Answer
from ..problem import InverseProblem
from . import notes
from .bootstrap import bootstrap
from .holdout import hold_out
from .verdict import Doubt, judge

_LEAST_SUPPORT_KEPT = 0.1


class Report(NamedTuple):
    variance: Tensor
    support: Tensor
    trusted: Tensor | None
    notes: tuple[str, ...]
    warning: str = ""


def checked(answer: Answer, given: InverseProblem) -> Report:
    """`given` is the problem before the method has rounded it or estimated its noise."""
    evidence = answer.evidence or hold_out(answer, given)
    symptoms = notes.symptoms(answer)
    verdict = judge(answer, given, evidence, bootstrap(answer, given), has_offset=notes.OFFSET in symptoms)

    support = answer.result.support_probability
    if answer.is_tuned:  # Such a prior explains pure noise by many tiny nonzeros.
        support = support * given.for_each_entry(verdict.signal.clamp(min=_LEAST_SUPPORT_KEPT)).to(support.dtype)
    doubts = notes.doubts(verdict.doubt, symptoms)
    warning = " ".join(symptoms + doubts) if doubts else ""
    all_notes = notes.estimates(answer, given) + symptoms + doubts
    return Report(verdict.variance, support, verdict.doubt == Doubt.NONE, all_notes, warning)


def unchecked(answer: Answer, given: InverseProblem) -> Report:
    result = answer.result
    all_notes = notes.estimates(answer, given) + notes.symptoms(answer)
    return Report(result.variance, result.support_probability, None, all_notes, notes.divergence(result))
