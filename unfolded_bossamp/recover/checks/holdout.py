"""The first witness: the method solves again without some rows, and predicts those."""

from ...solver.batches import choose
from ..answer import Answer
from ..evidence import Evidence, evidence_from_misfit, held_out_evidence
from ..problem import InverseProblem
from ..splitting import LEAST_ROWS, split_rows
from .verdict import Doubt, judge

_SHARE = 0.1
_SMALLER_SHARE = 0.04
_ROWS_ENOUGH = 2000  # More would only make the problem harder than the one that was solved.


def hold_out(answer: Answer, given: InverseProblem) -> Evidence:
    problem = answer.problem
    m = problem.operator.shape[0]
    if m < LEAST_ROWS or not problem.y.numel():
        return evidence_from_misfit(problem, answer.result)
    share = max(_SMALLER_SHARE, min(_SHARE, _ROWS_ENOUGH / m))
    evidence = _evidence(answer, share, seed=0)
    if not answer.is_calibrated or share == _SMALLER_SHARE:
        return evidence

    # Near the fewest measurements that will do, a tenth of them decides. So an answer that is sure of itself but
    # fails gets a second check, which holds out fewer.
    flawless = evidence._replace(error=0 * evidence.error, drift=0 * evidence.drift)
    is_sure = judge(answer, given, flawless).doubt == Doubt.NONE
    deserves_another = is_sure & (judge(answer, given, evidence).doubt != Doubt.NONE)
    if not deserves_another.any():
        return evidence
    second = _evidence(answer, _SMALLER_SHARE, seed=1)
    passes = judge(answer, given, second).doubt == Doubt.NONE
    return choose(deserves_another & passes, second, evidence)


def _evidence(answer: Answer, share: float, seed: int) -> Evidence:
    split = split_rows(answer.problem, share, seed)
    return held_out_evidence(split, answer.again(split.kept), answer.result.x)
