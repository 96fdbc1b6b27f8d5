"""The work of `unfolded-bossamp recover`, apart from its flags so that its help does not load torch."""

from jsonargparse import Namespace

from .inputs import read_inputs
from .outputs import check_paths, planned_shapes, print_summary, write_outputs
from .solving import solve


def run(options: Namespace) -> None:
    check_paths(options)
    inputs = read_inputs(options)
    shapes = planned_shapes(options, inputs)
    result = solve(options, inputs)
    print_summary(result, inputs)
    write_outputs(options, inputs, result, shapes)
