import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.testing import assert_close

import unfolded_bossamp as ub
from tests.problems import small

L0 = torch.tensor(1.2, dtype=torch.float64)


@pytest.mark.parametrize("size", [4, 48])
@pytest.mark.parametrize("labelled", [False, True])
def test_one_huge_member_does_not_swamp_what_the_others_tell_it(size, labelled):
    groups = ub.Groups(labels=torch.arange(96) // size) if labelled else ub.Groups(size=size)
    evidence = torch.rand(96).index_fill(0, torch.tensor(1), -1e14)
    others = (torch.arange(96)[:, None] // size == torch.arange(96) // size) & ~torch.eye(96, dtype=torch.bool)
    assert_close(groups.group_update(evidence, L0), (others.double() @ evidence.double()).float())


@pytest.mark.parametrize("size", [1, 2, 5, 12])
def test_a_few_vectors_hear_the_same_as_in_a_large_batch(size):
    groups, evidence = ub.Groups(size=size), torch.randn(100, 2, 120, dtype=torch.float64)
    together = groups.group_update(evidence, L0)
    assert_close(together, groups.spread(groups.pool(evidence)) - evidence)
    assert_close(groups.group_update(evidence[0], L0), together[0])


@pytest.mark.parametrize("blocks", [None, 3, 40])
def test_on_a_tree_overlap_gives_the_enumerated_posterior(blocks):
    groups = [[0, 1, 2], [2, 3], [3, 4, 5], [2, 6]]  # Entry 7 is in none.
    evidence = torch.randn(blocks or 1, 8, dtype=torch.float64) * 2 / (blocks or 1) ** 0.5
    total, nonzero = 0, 0
    for active in itertools.product([0, 1], repeat=5):
        support = torch.zeros(8, dtype=torch.float64)
        support[[n for on, group in zip(active, [*groups, [7]], strict=True) if on for n in group]] = 1
        weight = torch.exp(-L0 * sum(active) - evidence.sum(0) @ support)
        total, nonzero = total + weight, nonzero + weight * support
    structure, messages = ub.OverlappingGroups(groups), None
    structure = ub.Joint(structure) if blocks else structure
    for _ in range(6):
        extrinsic, messages = structure.pass_messages(evidence, L0, messages)
    assert_close(torch.sigmoid(-(L0 + extrinsic + evidence)), (nonzero / total).expand_as(evidence))


@pytest.mark.parametrize("schedule", ["paper", "immediate"])
def test_groups_that_do_not_overlap_are_plain_groups(schedule):
    A, _, y = small()
    structures = ub.OverlappingGroups(np.arange(96).reshape(-1, 4)), ub.Groups(size=4)
    assert_close(
        *(
            ub.BOSSAMP(A, ub.SparseGaussian(0.2), s, schedule=schedule).solve(y, history=True).history
            for s in structures
        )
    )


@pytest.mark.parametrize("shape", [(24,), (4, 6), (2, 3, 4)])
def test_a_neighborhood_correlates_its_kernel_with_the_beliefs(shape):
    structure, evidence = ub.Neighborhood(shape, 3).double(), torch.randn(24, dtype=torch.float64)
    assert not structure.group_update(evidence, L0).any()
    torch.nn.init.normal_(structure.taps)
    belief = 2 * np.tanh((evidence + L0).numpy().reshape(shape) / 2)
    expected = ndimage.correlate(belief, structure.kernel.detach().numpy(), mode="constant")
    np.testing.assert_allclose(structure.group_update(evidence, L0).detach(), expected.ravel(), atol=1e-12)


def test_an_entry_never_hears_its_own_evidence():
    structure = ub.Neighborhood((4, 6), channels=3)
    for parameter in structure.parameters():
        torch.nn.init.normal_(parameter)
    jacobian = torch.autograd.functional.jacobian(lambda e: structure.group_update(e, L0), torch.randn(24))
    assert jacobian.any()
    assert not jacobian.diagonal().any()


def test_sampled_supports_follow_the_structure():
    support = ub.Joint(ub.Groups(labels=list("abab"))).sample_support((2000, 2, 4), 0.3)
    assert torch.equal(support[:, 0, :2], support[:, 1, 2:])
    overlap = ub.OverlappingGroups([[0, 1], [1, 2]]).sample_support((4000, 4), 0.3)
    assert_close(overlap.float().mean(0), torch.tensor([0.3, 0.51, 0.3, 0.3]), atol=0.03, rtol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ub.Groups(), "either a size or labels"),
        (lambda: ub.Groups([0, 0, 1]), "labels="),
        (lambda: ub.Groups(size=0), "at least 1"),
        (lambda: ub.Groups(labels=[0.5, 1]), "fractions"),
        (lambda: ub.Groups(labels=[[0, 1], [1, 2]]), "OverlappingGroups"),
        (lambda: ub.OverlappingGroups([[0, -1]]), "count from 0"),
        (lambda: ub.OverlappingGroups([0, 1]), "list of one or more whole indices"),
        (lambda: ub.Joint(5), "Groups"),
        (lambda: ub.Neighborhood((4, 4), 4), "odd"),
        (lambda: ub.Neighborhood((4, 4)).check(15), "16 entries"),
    ],
)
def test_bad_structures_are_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()
