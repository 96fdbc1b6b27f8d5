"""Make a finished run's network the one that ships: `python scripts/ship_picture_network.py runs/picture/6`."""

import sys

import safetensors.torch

import unfolded_bossamp as ub
from unfolded_bossamp.files.atomic import whole_file
from unfolded_bossamp.solver.pretrained import WEIGHTS

network = ub.load(sys.argv[1])
weights = {name: parameter.detach().float().contiguous() for name, parameter in network.named_parameters()}
with whole_file(str(WEIGHTS["picture"])) as temporary:
    temporary.write_bytes(safetensors.torch.save(weights))
print(f"Wrote {WEIGHTS['picture']}")
