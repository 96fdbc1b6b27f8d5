"""The work of `unfolded-bossamp recover`, apart from its flags so that its help does not load torch.

`inputs` reads everything, with a file for each kind of measurement: `matrices`, `masked`, `imagers` and `series`.
`solving` calls the library and prints what it found, and `outputs` writes it.
"""

from functools import partial

from jsonargparse import Namespace

from .flags import check_flags, heeding_model, rewording
from .inputs import read_inputs
from .outputs import check_paths, plan_outputs, write_outputs
from .series import as_it_came
from .solving import print_summary, solve


def run(options: Namespace) -> None:
    check_paths(options)
    check_flags(options)
    with rewording(partial(heeding_model, options=options)):
        inputs = read_inputs(options)
        outputs = plan_outputs(options, inputs)
        result = solve(options, inputs)
    if inputs.measurements.series is not None:
        result = as_it_came(result, inputs.measurements.series)
    print_summary(options, inputs, result)
    write_outputs(options, inputs, result, outputs)
