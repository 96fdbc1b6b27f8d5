import pytest
import torch

from unfolded_bossamp.utilities.values import DOMAINS, Value


@pytest.mark.parametrize("domain", DOMAINS)
def test_a_learned_value_starts_where_it_was_and_stays_valid_at_any_shift(domain):
    value = Value("number", [0.25, 0.75], domain)
    value.learn()
    assert value.current(torch.float64).tolist() == [0.25, 0.75]
    for shift in (-1e6, -3.0, 3.0, 1e6):
        value.shift.data = torch.tensor([shift, -shift])
        moved = value.current(torch.float32)
        assert DOMAINS[domain].holds(moved).all()
        assert moved.tolist() != [0.25, 0.75]


@pytest.mark.parametrize(("domain", "expected"), [("location", 6.0), ("variance", 18.0), ("positive", 2.0)])
def test_rescaling_follows_the_power_of_the_unit(domain, expected):
    value = Value("number", 2.0, domain)
    value.learn()
    value.rescale(3.0)
    assert value.current(torch.float64).item() == expected
