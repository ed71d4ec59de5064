import numpy as np
import pytest
from pinned_links import CASES, PINS, measure


@pytest.mark.parametrize("name", CASES)
def test_llrs_and_gradients_are_the_pinned_ones(name):
    found = measure(name)
    with np.load(PINS) as pins:
        assert sorted(found) == sorted(key for key in pins if key.startswith(f"{name}: "))
        for key, values in found.items():
            assert np.abs(values - pins[key]).max() <= 1e-5 * np.abs(pins[key]).max(), key
