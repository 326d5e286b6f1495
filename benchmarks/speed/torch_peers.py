"""The usual aggregators in PyTorch, as a user of it would write them. PyTorch is optional."""

import functools

import jax
import numpy as np

from benchmarks.support.timing import peer, seconds_per_call

_TABLE = 2**31  # entries of the tables of differences that are formed at a time


def median(torch, rows, corrupted):
    return rows.median(0).values


def trimmed_mean(torch, rows, corrupted):
    cut = len(rows) // 4
    return rows.sort(0).values[cut : len(rows) - cut].mean(0)


def multi_krum(torch, rows, corrupted):
    kept = len(rows) - corrupted
    scores = torch.cdist(rows, rows).square().topk(kept - 1, largest=False).values.sum(1)
    return rows[scores.topk(kept, largest=False).indices].mean(0)


def three_weiszfeld_steps(torch, rows, corrupted):
    centre = rows.mean(0)
    for _ in range(3):
        weights = 1 / (rows - centre).norm(dim=1).clamp(min=1e-6)
        centre = weights @ rows / weights.sum()
    return centre


def median_of_all_differences(torch, a, b):
    columns = max(_TABLE // (len(a) * len(b)), 1)
    pairs = zip(a.T.split(columns), b.T.split(columns), strict=True)
    return torch.cat([(x[:, :, None] - y[:, None]).flatten(1).median(1).values for x, y in pairs])


AGGREGATORS = {
    "median": median,
    "trimmed mean": trimmed_mean,
    "multi-Krum": multi_krum,
    "three Weiszfeld steps": three_weiszfeld_steps,
}


@functools.cache
def _torch():
    """Return PyTorch, if it is installed and can use the kind of device that JAX does."""
    torch, backend = peer("torch"), jax.default_backend()
    if torch and backend != "cpu" and not (backend == "gpu" and torch.cuda.is_available()):
        return print(f"(skipping torch: it cannot use the {backend})")
    return torch


def seconds(function, *arrays, **options):
    """Return the time of one of the functions above on JAX's `arrays`; None without PyTorch."""
    if (torch := _torch()) is None:
        return None
    device = "cpu" if jax.default_backend() == "cpu" else "cuda"
    tensors = [torch.from_numpy(np.array(x)).to(device) for x in arrays]
    call = functools.partial(function, torch, *tensors, **options)
    found = seconds_per_call(call, wait=lambda result: result.ravel()[0].item())
    torch.cuda.empty_cache()
    return found
