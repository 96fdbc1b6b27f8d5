"""The benchmarks behind docs/speed.md. They are installed beside the package for `evaluate --speed` and `--scale`."""
