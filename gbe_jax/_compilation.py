"""`jax.jit` for programs that take longer to compile than to run.

A fit calls some twenty programs a few times each, and they spend that time in library products. On
a CPU, XLA compiles them eight times sooner if it does not optimise the loops between those.
"""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar

import jax

T = TypeVar("T")


def quick_jit(function: Callable[..., T], *, level: int = 0, **options: Any) -> Callable[..., T]:
    """With LLVM's optimisation at this level. `options` are those of `jax.jit`."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        leaves = jax.tree.leaves((arguments, named))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*arguments, **named)  # only a whole program takes compiler options
        return jitted()(*arguments, **named)

    @cache  # at the first call, since an import must not start JAX's backend
    def jitted() -> Callable[..., T]:
        return jax.jit(function, compiler_options=_compiler_options(level), **options)

    return call


@cache
def _compiler_options(level: int) -> dict[str, Any]:
    """None for another backend, if the user has set a level, or if this XLA lacks an option."""
    if jax.default_backend() != "cpu" or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_use_fusion_emitters": False,
    }
    try:
        jax.jit(lambda: None).lower().compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options
