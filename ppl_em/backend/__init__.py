"""JAX, threads, memory and files. Nothing here knows any statistics."""

from ppl_em.backend.arrays import Array, Arrays, ByComponent, ByRow, HostArrays, Scalar
from ppl_em.backend.arrays import array_module, depth_first, num_draws, pytree, static, to_numpy
from ppl_em.backend.compiling import jit_cold, jit_either, jit_hot, jit_serial, jit_warm
from ppl_em.backend.compiling import inlined, is_light, traced_once
from ppl_em.backend.host.arguments import switch
from ppl_em.backend.host.running import on_host
from ppl_em.backend.runtime import concurrently, generator, in_float64, num_cores, on_all_cores, progress, releasing
from ppl_em.backend.sizes import by_size
