"""Training a network on a named problem or on a user's files, and setting it beside the fixed solvers."""
