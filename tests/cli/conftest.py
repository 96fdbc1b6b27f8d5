import pytest

from unfolded_bossamp.cli.recovery import solving


@pytest.fixture
def call(monkeypatch):
    """What the command passes to `recover`, which then fails."""
    seen = {}

    def record(A, y, **options):
        seen.update(options, A=A, y=y)
        raise ValueError("Recorded.")

    monkeypatch.setattr(solving, "recover", record)
    return seen
