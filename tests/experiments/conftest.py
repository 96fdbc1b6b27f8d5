from tests.learning.conftest import A, no_tensorboard_figures, x  # noqa: F401
