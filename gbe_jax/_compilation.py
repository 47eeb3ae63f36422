"""`jax.jit` for programs that take longer to compile than to run.

A fit calls some twenty programs a few times each, and most spend that time in library products. On
a CPU, XLA compiles them several times sooner if it does not optimise the loops between those.
"""

import os
from collections.abc import Callable
from functools import cache, lru_cache, wraps
from typing import Any, Literal, TypeVar

import jax
import numpy as np

T = TypeVar("T")
Effort = Literal["products", "loops", "steps", "tiles"]
"""Where a program spends its time: in library products; in long loops too; in many small steps; or
in small tiles of much arithmetic, which repay XLA's newer and slower code generator."""

# Of each program's variants. JAX keeps compiled code for as long as its function lives, and Linux
# ends a process at 65,530 memory maps, which some twenty unlike fits would reach.
_MOST_KEPT = 16
_TWO_MODULES = {"xla_cpu_parallel_codegen_split_count": 2}  # for 32, which take more maps and time
_VECTORISED = {
    "xla_backend_optimization_level": 1,
    "xla_llvm_disable_expensive_passes": True,
    "xla_cpu_prefer_vector_width": 512,
}
_OLDER_GENERATOR = {"xla_cpu_use_fusion_emitters": False}
_ONE_CORE = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "products": {"xla_backend_optimization_level": 0} | _OLDER_GENERATOR,
    "loops": _VECTORISED | _OLDER_GENERATOR,
    "steps": _VECTORISED | _OLDER_GENERATOR | _ONE_CORE,
    "tiles": _VECTORISED | _ONE_CORE,
}


def quick_jit(
    function: Callable[..., T], *, effort: Effort = "products", **options: Any
) -> Callable[..., T]:
    """`options` are those of `jax.jit`."""

    @wraps(function)
    def call(*arguments: Any, **named: Any) -> T:
        leaves, structure = jax.tree.flatten((arguments, named))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*arguments, **named)  # only a whole program takes compiler options
        shapes = (leaf.shape for leaf in leaves if isinstance(leaf, np.ndarray | jax.Array))
        return jitted(_platform(leaves), structure, *shapes)(*arguments, **named)

    @lru_cache(_MOST_KEPT)
    def jitted(platform: str, *_shapes: object) -> Callable[..., T]:
        own = wraps(function)(lambda *arguments, **named: function(*arguments, **named))
        return jax.jit(own, compiler_options=compiler_options(effort, platform), **options)

    return call


def compiler_options(effort: Effort, platform: str) -> dict[str, Any]:
    """Those that this XLA knows. None for another platform, or if the user has set a level."""
    if platform != "cpu" or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    wanted = _CPU_OPTIONS[effort] | _TWO_MODULES
    return {name: value for name, value in wanted.items() if _is_known(name, value)}


def _platform(arguments: list[Any]) -> str:
    """Of the device that a program with these arguments runs on."""
    for each in arguments:
        if isinstance(each, jax.Array) and each.committed:
            return next(iter(each.devices())).platform
    settings: Any = jax.config
    device = settings.jax_default_device
    return getattr(device, "platform", device) or jax.default_backend()


@cache
def _is_known(option: str, value: object) -> bool:
    settings: Any = jax.config
    device = settings.jax_default_device if _platform([]) == "cpu" else "cpu"
    try:
        with jax.default_device(device):
            jax.jit(lambda: None).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True
