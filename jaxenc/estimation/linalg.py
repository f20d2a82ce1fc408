"""Matrix factorisations that are safe under ``vmap`` on a CPU.

Given a batch of large enough matrices, jaxlib 0.10 hands them to its thread pool and waits, from a thread of
that same pool. Once every thread waits, as when a sweep runs a program on each core, the process hangs for
good. A single matrix is factorised in place, so on a CPU these take a batch one matrix at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxenc.estimation.moments import Array, namespace


def _singly_on_cpu(function: Callable[..., Any], *matrices: jax.Array) -> Any:
    # The lambda hides keyword defaults, which would otherwise be traced.
    singly = jax.custom_batching.sequential_vmap(lambda *matrices: function(*matrices))
    return jax.lax.platform_dependent(*matrices, cpu=singly, default=function)


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues and eigenvectors of a symmetric NumPy or JAX matrix."""
    return np.linalg.eigh(matrix) if namespace(matrix) is np else _singly_on_cpu(jnp.linalg.eigh, matrix)


def whiten(gram: jax.Array, matrix: jax.Array) -> jax.Array:
    """L⁻¹·``matrix``, where ``gram`` is L·Lᵀ."""

    def divide(gram: jax.Array, matrix: jax.Array) -> jax.Array:
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(gram), matrix, lower=True)

    return _singly_on_cpu(divide, gram, matrix)
