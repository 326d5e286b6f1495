"""The error of the best entry of `list_decode_mean`, beside other lists of the same length.

There are 50 clean rows. Errors are RMS over the trials: as multiples of the clairvoyant error
where the other rows are 10 sigma away (target 1.5), and otherwise in sigmas (target 2).
scikit-learn's methods see the first `--peer-trials` trials only.
"""

import functools
import warnings

import numpy as np
from sklearn.cluster import HDBSCAN, KMeans
from sklearn.mixture import GaussianMixture

import jax_oblivious as jo
from benchmarks.estimators.mean_cases import CASES, draw_trial
from benchmarks.support.common import Table, arguments, over_trials, rms
from jax_oblivious._mean.candidates import default_list_size


def hdbscan_means(rows, size):
    labels = HDBSCAN(min_cluster_size=25, allow_single_cluster=True, copy=True).fit_predict(rows)
    largest = np.argsort(-np.bincount(labels + 1)[1:])[:size]
    return np.stack([rows[labels == label].mean(0) for label in largest] or [rows.mean(0)])


PEERS = {
    "k-means": lambda rows, size: KMeans(size, random_state=0).fit(rows).cluster_centers_,
    "mixture": lambda rows, size: (
        GaussianMixture(size, covariance_type="spherical", random_state=0)
        .fit(rows.astype(float))
        .means_
    ),
    "HDBSCAN": hdbscan_means,
}


def best_errors(found, truth):
    """Each trial's smallest error over the valid entries, as `(trials, 1)`."""
    errors = np.linalg.norm(found.means - truth[:, None], axis=-1)
    return np.where(found.valid, errors, np.inf).min(axis=1, keepdims=True)


def main():
    args = arguments(
        __doc__,
        cases=list(CASES),
        alphas=[0.02, 0.1, 0.5],
        dims=[2, 1000],
        trials=50,
        peer_trials=3,
    )
    if args.quick:
        args.cases, args.alphas, args.dims = ["continuum"], [0.5], [2]
        args.trials, args.peer_trials = 2, 1
    warnings.filterwarnings("ignore", module="sklearn")
    table = Table(args, "list-decoding")
    for alpha in args.alphas:
        size = default_list_size(alpha)
        for dim in args.dims:
            for name in args.cases:
                rng = np.random.default_rng(args.seed)
                trials = [draw_trial(rng, name, alpha, dim) for _ in range(args.trials)]
                rows, truth, clairvoyant = map(np.stack, zip(*trials, strict=True))
                far = CASES[name][2]
                unit = rms(clairvoyant - truth) if far else 1.0
                ours = over_trials(
                    functools.partial(jo.list_decode_mean, alpha=alpha),
                    args.seed,
                    rows,
                    entries=2**22,
                )
                subsample = functools.partial(
                    jo.paper.subsample_list_decode, alpha=alpha, list_size=size
                )
                error = rms(best_errors(ours, truth)) / unit
                row = {
                    "case": name,
                    "alpha": alpha,
                    "d": dim,
                    "unit": "clairvoyant" if far else "sigma",
                }
                row |= {
                    "ours": error,
                    "entries": ours.valid.sum(1).mean(),
                    "target met": error <= (1.5 if far else 2),
                }
                row["subsampling"] = (
                    rms(best_errors(over_trials(subsample, args.seed, rows), truth)) / unit
                )
                count = max(min(args.peer_trials, 2**21 // rows[0].size), 1)
                for peer, means in PEERS.items():
                    errors = [
                        [np.linalg.norm(means(rows[i], size) - truth[i], axis=1).min()]
                        for i in range(count)
                    ]
                    row[peer] = rms(np.array(errors)) / unit
                table.add(row)


if __name__ == "__main__":
    main()
