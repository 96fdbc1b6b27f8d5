"""`python -m unfolded_bossamp`, which is what `torchrun -m` needs."""

import sys

from .cli import main

sys.exit(main())
