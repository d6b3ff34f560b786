"""The options with which XLA compiles brjax's own programs."""

from functools import cache

import jax

from brjax.numerics.settings import platform

CompilerOptions = dict[str, str | bool | int]

_CPU_OPTIONS: CompilerOptions = {
    # The older code generator compiles a third faster, and its code runs nearly as fast.
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_prefer_vector_width": 512,
    # Use YNNPACK for matrix products alone. Its sums pass over memory once for each operation.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}
_FLOAT64_OPTIONS: CompilerOptions = {
    # That pass stores the terms of each sum to add them in blocks, which only float32 needs.
    "xla_disable_hlo_passes": "tree_reduction_rewriter",
}
_GPU_OPTIONS: CompilerOptions = {
    # Sums within groups otherwise add their terms in whatever order the threads arrive.
    "xla_gpu_deterministic_ops": True,
}


def compiler_options(is_float64: bool = False) -> CompilerOptions:
    wanted = {"cpu": _CPU_OPTIONS | (_FLOAT64_OPTIONS if is_float64 else {}), "gpu": _GPU_OPTIONS}
    return _accepted(tuple(wanted.get(platform(), {}).items()))


@cache
def _accepted(items: tuple[tuple[str, str | bool | int], ...]) -> CompilerOptions:
    """Return the options that this XLA knows, since they come and go."""
    wanted, lowered = dict(items), jax.jit(tuple).lower()

    def accepts(options: CompilerOptions) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if accepts(wanted):
        return wanted
    return {name: value for name, value in wanted.items() if accepts({name: value})}
