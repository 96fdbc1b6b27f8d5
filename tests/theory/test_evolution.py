import math

import pytest
import torch
from scipy import integrate, special, stats

import unfolded_bossamp as ub
from tests.problems import matrix, measure, signals
from unfolded_bossamp.theory import measurements_needed, state_evolution

GAUSSIAN, FIVES = ub.SparseGaussian(0.16), ub.Groups(size=5)
SETTING = {"undersampling": 0.4, "snr_db": 25, "iterations": 12}


def test_state_evolution_is_within_a_decibel_of_simulation_at_each_iteration():
    A, x = matrix(1600, 4000, dtype=torch.float32), signals(48, 4000, size=5, active=128, dtype=torch.float32)
    solver = ub.BOSSAMP(A, GAUSSIAN, FIVES, schedule="immediate", tol=0, max_iter=12)
    simulated = ub.metrics.nmse(solver.solve(measure(A, x, 25)[0], history=True).history, x).mean(-1)
    assert ub.metrics.db(simulated / state_evolution(GAUSSIAN, FIVES, **SETTING)).abs().max() < 1


def test_the_first_step_for_binary_groups_agrees_with_quadrature():
    # The mean of a group of 4 is one look at a single bit, with a quarter of the noise.
    noise = 0.16 * (1 + 10**-2.5) / 0.4 / 4

    def missed(u):
        return special.expit(math.log(0.84 / 0.16) + (0.5 - u) / noise) * stats.norm.pdf(u, 1, math.sqrt(noise))

    predicted = state_evolution(ub.SparseBinary(0.16), ub.Groups(size=4), **SETTING)[0]
    assert predicted == pytest.approx(integrate.quad(missed, -4, 5)[0], rel=0.03)


def test_blocks_count_as_members_of_a_group():
    joint = state_evolution(GAUSSIAN, ub.Joint(ub.Groups(size=2)), blocks=3, **SETTING)
    assert torch.equal(joint, state_evolution(GAUSSIAN, ub.Groups(size=6), **SETTING))


@pytest.mark.parametrize(
    "prior",
    [
        ub.SparseMixture(0.1, [0.5, 0.5], [0.1, 2.0]),
        ub.SparseDiscrete(0.1, [1, -1, 1j, -1j]),
        ub.SparseNonnegative(0.1),
        ub.SparseCustom(0.1, torch.distributions.Laplace(0.0, 1.0)),
    ],
    ids=lambda prior: type(prior).__name__,
)
def test_the_prediction_for_any_prior_falls_and_repeats(prior):
    first, again = (state_evolution(prior, FIVES, **SETTING | {"iterations": 2}) for _ in range(2))
    assert torch.equal(first, again)
    assert 0 <= first[1] < first[0] < 1


def test_measurements_needed_is_where_state_evolution_first_reaches_the_target():
    m = measurements_needed(GAUSSIAN, FIVES, n=1000, snr_db=25, nmse_db=-20)
    below, above = (
        state_evolution(GAUSSIAN, FIVES, undersampling=rows / 1000, snr_db=25, iterations=100)[-1]
        for rows in (m - 3, m + 3)
    )
    assert above < 0.01 < below


@pytest.mark.parametrize(
    ("prior", "structure", "message"),
    [
        (GAUSSIAN, ub.Joint(), "Give blocks"),
        (GAUSSIAN, ub.Groups(labels=[0, 0, 1]), "groups of one size"),
        (ub.SparseGaussian([0.1, 0.2]), None, "same prior for every entry"),
    ],
)
def test_what_the_theory_does_not_cover_is_refused(prior, structure, message):
    with pytest.raises(ValueError, match=message):
        state_evolution(prior, structure, **SETTING)
