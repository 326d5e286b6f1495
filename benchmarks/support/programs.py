"""Keeps a process that compiles many programs within Linux's limit on memory maps.

Each CPU kernel takes three maps for as long as JAX caches its program. Past the limit, compilation
fails with "Cannot allocate memory", however much memory is free.
"""

import gc
from pathlib import Path

import jax

MAPS, LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")


def free_programs_if_many():
    """Call this between jobs. It leaves each job at least half of the maps."""
    if LIMIT.exists() and MAPS.read_bytes().count(b"\n") > int(LIMIT.read_text()) // 2:
        jax.clear_caches()
        gc.collect()
