"""Compile for an H100 on a machine without one.

XLA's real GPU compiler runs, so this needs `jax-cuda13-plugin` at JAX's own version. It shows the
kernels that a program would launch, but it runs nothing and says nothing about time.
"""

import jax
import numpy as np
from jax.experimental import topologies

TARGET = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 3352000000000 l2_cache_size: 52428800 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 9 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "H100"
"""


def lower_for_h100(function, *args):
    """Return the lowered program, whose `compile` runs the GPU compiler. Only shapes matter."""
    topology = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    device = jax.NamedSharding(jax.sharding.Mesh(np.array(topology.devices), "x"), jax.P())
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device), args)
    return jax.jit(function).lower(*shapes)
