"""Problems, sweeps, timing and plots."""
