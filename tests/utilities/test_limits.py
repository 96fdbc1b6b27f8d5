import sys

import pytest

from unfolded_bossamp.utilities.limits import memory_limit


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux tells how much of the limit is taken.")
def test_a_limit_on_the_process_counts_less_what_is_taken(monkeypatch):
    import resource

    monkeypatch.delenv("BOSSAMP_MEMORY_GB", raising=False)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (10**6, resource.RLIM_INFINITY))
    assert memory_limit() == 0
