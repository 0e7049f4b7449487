import jax
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.geometry.particles import placement


@pytest.mark.slow
def test_a_key_gives_the_same_packing_in_large_blocks(monkeypatch):
    def packed():
        jax.clear_caches()
        return jh.geometry.fibers(jax.random.key(0), (1, 128, 128), 0.6, 0.04)

    expected, asked = packed(), []
    monkeypatch.setattr(placement, "on_cpu", lambda: bool(asked.append(True)))
    np.testing.assert_array_equal(packed(), expected)
    assert asked
