import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import small

quick = settings(max_examples=15, derandomize=True, deadline=None, database=None)
seeds, stages = st.integers(0, 2**16), st.sampled_from(["amp", "vamp", "ep"])
schedules = st.sampled_from(["paper", "immediate"])
LABELS = torch.arange(96) // 4


def solve(A, y, linear, schedule, labels=LABELS, scale=1.0):
    prior = ub.SparseMixture(0.2, [1, 2], [0.3 * scale**2, 2 * scale**2])
    options = {"linear": linear, "schedule": schedule, "tune": ("prior", "noise"), "damping": 0.2}
    return ub.BOSSAMP(A, prior, ub.Groups(labels=labels), tol=0, max_iter=5, **options).solve(y)


@quick
@given(seeds, stages, schedules)
def test_permuting_entries_rows_and_the_batch_permutes_the_result(seed, linear, schedule):
    torch.manual_seed(seed)
    A, _, y = small()
    batch, rows, entries = (torch.randperm(count) for count in (5, 48, 96))
    permuted = solve(A[rows][:, entries], y[batch][:, rows], linear, schedule, LABELS[entries])
    assert_close(permuted.x, solve(A, y, linear, schedule).x[batch][:, entries])


@quick
@given(seeds, stages, schedules, st.integers(-12, 12))
def test_scaling_the_problem_scales_the_result(seed, linear, schedule, exponent):
    torch.manual_seed(seed)
    (A, _, y), scale = small(), 10.0**exponent
    scaled, plain = solve(A, y * scale, linear, schedule, scale=scale), solve(A, y, linear, schedule)
    assert_close(scaled.x / scale, plain.x)
    assert_close(scaled.variance / scale**2, plain.variance)


@quick
@given(seeds, stages, schedules, st.integers(-10, 120))
def test_probabilities_lie_in_the_unit_interval_and_variances_are_not_negative(seed, linear, schedule, snr_db):
    torch.manual_seed(seed)
    A, _, y = small(dtype=torch.float32, snr_db=snr_db)
    result = solve(A, y, linear, schedule)
    assert ((result.support_probability >= 0) & (result.support_probability <= 1)).all()
    assert (result.variance >= 0).all()
    assert (result.noise_variance >= 0).all()
