"""Compiling whole programs quickly."""

from collections.abc import Callable
from functools import cache
from typing import Any

import jax

QUICK_TO_COMPILE: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
}
"""XLA's older CPU emitters compile a solve's many small kernels in half the time, and LLVM's costlier passes
do not make them faster."""


@cache
def compiler_options() -> dict[str, Any]:
    """On a CPU, those of the options that this version of XLA has."""
    options = dict(QUICK_TO_COMPILE) if jax.default_backend() == "cpu" else {}
    while options:
        try:
            jax.jit(lambda: 0).lower().compile(options)
            break
        except jax.errors.JaxRuntimeError as error:
            known = {name: value for name, value in options.items() if name not in str(error)}
            options = {} if known == options else known
    return options


@cache
def compiled(kernel: Callable[..., Any]) -> jax.stages.Wrapped:
    """A kernel whose first argument is static, jitted for the host. It cannot go inside another jit."""
    return jax.jit(kernel, static_argnums=0, compiler_options=compiler_options())
