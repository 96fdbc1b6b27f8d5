# The solver is told density 0.02 and variance 0.1, where the truth is 0.16 and 1. These are also the defaults.
data: {signals: mismatch}
