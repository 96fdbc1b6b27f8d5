"""What `train` and `evaluate` do: named problems, runs and their evaluation, and the paper's sweeps."""
