"""The references run once, so compiling them is nearly all of their time."""

import jax

_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
if jax.__version_info__ < (0, 11):
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False


def jit(function):
    return jax.jit(function, compiler_options=_OPTIONS)
