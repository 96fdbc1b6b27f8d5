"""What `evaluate --speed` and `evaluate --scale` measure."""
