"""One of each prior, structure and linear stage, for 48 unknowns."""

import torch

import unfolded_bossamp as ub

PRIORS = {
    "binary": ub.SparseBinary(0.2),
    "gaussian": ub.SparseGaussian(0.2, 1.5, 0.3),
    "mixture": ub.SparseMixture(0.2, [1, 2], [0.5, 2.0], [-1.0, 0.5]),
    "discrete": ub.SparseDiscrete(0.2, [-1.0, 1.0, 2.0], [2, 1, 1]),
    "qpsk": ub.SparseDiscrete(0.2, [1, 1j, -1, -1j]),
    "nonnegative": ub.SparseNonnegative(0.2, 2.0),
    "custom": ub.SparseCustom(0.2, torch.distributions.Laplace(0.0, 1.0)),
}
WINDOWS = [range(first, first + 4) for first in range(0, 44, 2)]
STRUCTURES = {
    "none": None,
    "equal": ub.Groups(size=4),
    "labels": ub.Groups(labels=torch.arange(48) % 11),
    "overlapping": ub.OverlappingGroups(WINDOWS),
    "neighborhood": ub.Neighborhood((6, 8), 3, channels=2),
    "joint": ub.Joint(),
    "joint groups": ub.Joint(ub.Groups(size=4)),
    "joint overlapping": ub.Joint(ub.OverlappingGroups(WINDOWS)),
    "joint neighborhood": ub.Joint(ub.Neighborhood(48)),
}
STAGES = {
    "amp": {},
    "vamp": {"linear": "vamp", "tune": ("prior", "noise"), "damping": 0.3},
    "ep": {"linear": "ep", "noise_variance": 1e-3, "damping": 0.5},
}
EVERYTHING = ("damping", "prior", "noise", "structure")

# Fewer than all combinations, but every prior, structure and stage is among them.
COVER = [
    (list(PRIORS)[index % len(PRIORS)], structure, list(STAGES)[index % len(STAGES)])
    for index, structure in enumerate(STRUCTURES)
]


def network(prior, structure, stage, layers=2, operator=None):
    """A network whose parameters have been moved off their start."""
    A = torch.randn(32, 48) / 32**0.5 if operator is None else operator
    net = ub.BOSSAMP(A, PRIORS[prior], STRUCTURES[structure], **STAGES[stage]).unfold(layers, EVERYTHING)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
    return net
