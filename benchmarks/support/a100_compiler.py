"""Compile for an A100 on a machine without one, and count what a call would launch.

It needs the `a100` extra. XLA's real GPU compiler runs, so this finds compile errors, kernel
counts, host round trips and scratch memory. It runs nothing and says nothing about time. The counts
are a floor: the cheapest branch of each conditional, and one trip of each open loop.
"""

import re

import jax
from jax.experimental import topologies
from jaxlib._jax import hlo_module_cost_analysis

TARGET = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039000000000 l2_cache_size: 41943040 device_memory_size: 85000000000
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA" dnn_version_info { major: 9 minor: 10 } device_description_str: "A100"
"""
KERNELS = "fusion custom-call sort copy dot reduce scatter dynamic-update-slice".split()  # noqa: SIM905


def compile_for_a100(function, *args):
    topology = topologies.get_topology_desc(platform="cuda", target_config=TARGET, topology="1x1x1")
    device = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=device), args)
    return jax.jit(function).lower(*shapes).compile()


def bytes_moved(compiled):
    """XLA's cost analysis, which takes the dearest branch of each conditional.

    Without a device `compiled.cost_analysis()` is empty, so this asks the CPU's client.
    """
    module = compiled.runtime_executable().hlo_modules()[0]
    return hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)["bytes accessed"]


def _computations(text):
    """The right-hand sides of each computation's instructions."""
    bodies, lines = {}, []
    for line in text.splitlines():
        if header := re.match(r"(ENTRY )?%([\w.\-]+) \(.*\{$", line):
            lines = bodies["ENTRY" if header[1] else header[2]] = []
        elif " = " in line:
            lines.append(line.split(" = ", 1)[1])
    return bodies


def launches(compiled):
    """The fewest (kernels, host round trips) of one call."""
    bodies = _computations(compiled.as_text())

    def of_instruction(line):
        operation = re.search(r" ([a-z\-]+)\((?:%|\))", line)
        operation, called = operation and operation[1], dict(re.findall(r"(\w+)=%([\w.\-]+)", line))
        if operation == "call":
            return count(called["to_apply"])
        if operation == "while":
            kernels, trips = count(called["body"])
            if known := re.search(r'known_trip_count":\{"n":"(\d+)', line):
                return kernels * int(known[1]), trips * int(known[1])
            return kernels + 2 * count(called["condition"])[0], trips + 2
        if operation == "conditional":
            branches = re.search(r"branch_computations=\{[^}]*|true_computation=\S+ \S+", line)
            kernels, trips = min(map(count, re.findall(r"%([\w.\-]+)", branches[0])))
            return kernels, trips + 1
        return int(operation in KERNELS), 0

    def count(name):
        return tuple(map(sum, zip((0, 0), *map(of_instruction, bodies[name]), strict=True)))

    return count("ENTRY")
