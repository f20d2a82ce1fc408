"""The counts behind the estimate for accelerators agree with a closed form."""

import jax
import jax.numpy as jnp
import pytest

from experiments.accelerator import count


def test_a_loop_of_matrix_products_is_counted_for_every_turn():
    def program(matrix):
        return jax.lax.fori_loop(0, 37, lambda _, own: jnp.tanh(own @ matrix), matrix)

    counted = count(jax.jit(program).lower(jnp.ones((200, 200))).compile().as_text())
    assert counted["operations"] == pytest.approx(37 * (2 * 200**3 + 200**2), rel=0.01)
    assert 3 <= counted["bytes"] / (37 * 4 * 200**2) < 8
