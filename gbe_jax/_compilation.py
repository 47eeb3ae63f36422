"""`jax.jit` for programs that take longer to compile than to run.

A fit calls some twenty programs a few times each, and most spend that time in library products. On
a CPU, XLA compiles them several times sooner if it does not optimise the loops between those.
"""

import os
from collections.abc import Callable
from functools import cache, wraps
from typing import Any, Literal, TypeVar

import jax

T = TypeVar("T")
Effort = Literal["products", "loops", "steps", "tiles"]
"""Where a program spends its time: in library products; in long loops too; in many small steps; or
in small tiles of much arithmetic, which repay XLA's newer and slower code generator."""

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
        leaves = jax.tree.leaves((arguments, named))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*arguments, **named)  # only a whole program takes compiler options
        return jitted(_platform(leaves))(*arguments, **named)

    @cache  # at the first call, since an import must not start JAX's backend
    def jitted(platform: str) -> Callable[..., T]:
        return jax.jit(function, compiler_options=compiler_options(effort, platform), **options)

    return call


def compiler_options(effort: Effort, platform: str) -> dict[str, Any]:
    """Those that this XLA knows. None for another platform, or if the user has set a level."""
    if platform != "cpu" or "optimization_level" in os.environ.get("XLA_FLAGS", ""):
        return {}
    return {name: value for name, value in _CPU_OPTIONS[effort].items() if _is_known(name, value)}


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
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None).lower().compile({option: value})  # type: ignore[dict-item]
    except jax.errors.JaxRuntimeError:
        return False
    return True
