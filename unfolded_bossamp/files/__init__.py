"""Users' arrays in and out, saved models, and export."""
