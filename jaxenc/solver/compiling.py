"""Compiling whole programs quickly."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax


@cache
def compiler_options() -> dict[str, Any]:
    """XLA's older CPU emitters compile a solve's many small kernels in half the time. Not every version has
    them."""
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False} if jax.default_backend() == "cpu" else {}
    try:
        jax.jit(lambda: 0).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


@cache
def compiled(kernel: Callable[..., Any]) -> jax.stages.Wrapped:
    """A kernel whose first argument is static, jitted for the host. It cannot go inside another jit."""
    return jax.jit(kernel, static_argnums=0, compiler_options=compiler_options())
