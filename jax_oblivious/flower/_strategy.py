"""The wrapper that guards a strategy, and its use on `FedAvg`."""

import inspect
import secrets
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.common.constant import SUPERLINK_NODE_ID
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, FedXgbBagging, FedXgbCyclic, Strategy
from flwr.serverapp.strategy.dp_adaptive_clipping import DifferentialPrivacyAdaptiveBase
from flwr.serverapp.strategy.dp_fixed_clipping import DifferentialPrivacyFixedClippingBase

from jax_oblivious._boundary import checks
from jax_oblivious._boundary.status import Status
from jax_oblivious._sources.records import Reason
from jax_oblivious.flower import _replies
from jax_oblivious.flower._replies import Arrays, log
from jax_oblivious.flower._roster import Roster

TrustedUpdate = Callable[[ArrayRecord], ArrayRecord]

_CENTRAL_PRIVACY = DifferentialPrivacyFixedClippingBase, DifferentialPrivacyAdaptiveBase
_NOT_PRIVATE = (
    "its noise is sized for a fixed number of clients that each move the result by a bounded "
    "amount. Robust leaves clients out, and one client's update can change which, so the stated "
    "privacy would not hold. Add the noise on the clients instead, with Flower's LocalDpMod."
)
_MOST_TIMES = 4  # a counter's step is believed up to this many times the median one


def _layers(strategy: Any) -> Iterator[Any]:
    """A strategy, and those that it wraps in the manner of Flower's own wrappers."""
    while strategy is not None:
        yield strategy
        strategy = getattr(strategy, "strategy", None)


def _check_wrappable(strategy: Any) -> None:
    if not isinstance(strategy, Strategy):
        name = strategy.__name__ if isinstance(strategy, type) else type(strategy).__name__
        raise TypeError(
            f"Robust cannot wrap {name}: it needs an instance of a strategy of "
            "flwr.serverapp.strategy, such as FedAdam()."
        )
    for layer in _layers(strategy):
        name = type(layer).__name__
        if isinstance(layer, _CENTRAL_PRIVACY):
            raise ValueError(f"Robust cannot wrap {name}: {_NOT_PRIVATE}")
        if isinstance(layer, FedXgbBagging | FedXgbCyclic):
            raise ValueError(f"Robust cannot wrap {name}: its replies are trees, not numbers.")
    if type(strategy).start is not Strategy.start:
        checks.warn(
            f"Robust runs Flower's usual loop, so {type(strategy).__name__}.start will not be "
            "called. Put that code in a subclass of Robust."
        )


def _check_not_inside_privacy(robust: "Robust") -> None:
    """Flower's wrappers do not tell the strategy inside, so they can only be seen as callers."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        caller = frame.f_locals.get("self") if frame.f_code.co_name == "configure_train" else None
        if isinstance(caller, _CENTRAL_PRIVACY) and any(x is robust for x in _layers(caller)):
            raise ValueError(f"{type(caller).__name__} cannot wrap Robust: {_NOT_PRIVATE}")


def _count_on(start: np.ndarray, counters: list[np.ndarray], weights: list[float]) -> np.ndarray:
    """The weighted mean of a counter. Counters do not choose nodes, so a lie in one is clipped."""
    with np.errstate(all="ignore"):
        steps = (np.stack([x.astype(np.int64) for x in counters]) - start.astype(np.int64)) * 1.0
        most = _MOST_TIMES * np.quantile(np.abs(steps), 0.5, axis=0, method="lower")
        step = np.rint(np.average(steps.clip(-most, most), 0, weights)).astype(np.int64)
        return start.astype(np.int64) + step


def _in_own_dtypes(
    result: ArrayRecord, model: Arrays, trained: list[Arrays], weights: list[float]
) -> ArrayRecord:
    """Flower's strategies turn counters into floats, and some widen float32."""
    arrays = {}
    for name, start in model.items():
        if start.dtype.kind not in "fc":
            counter = _count_on(start, [each[name] for each in trained], weights)
            arrays[name] = Array(np.asarray(counter, start.dtype))
        elif (found := _replies.view(result[name])).dtype != start.dtype:
            arrays[name] = Array(found.astype(start.dtype))
        else:
            arrays[name] = result[name]
    return ArrayRecord(arrays)


def _is_superlink(message: Message) -> bool:
    return message.metadata.src_node_id == SUPERLINK_NODE_ID


def _read_trusted(trained: ArrayRecord | None, model: Arrays) -> Arrays | None:
    try:
        return None if trained is None else _replies.read_like(trained, model)
    except ValueError as error:
        raise ValueError(f"The result of trusted_update does not fit: {error}.") from error


class Robust(Strategy):
    """Guards a Flower strategy against Byzantine and faulty nodes, as `aggregate_sources` would.

    The wrapped strategy sees only the replies that count, with their numbers of examples capped.
    Evaluations are weighed likewise. A reply that is an error or is malformed is logged and left
    out. A training round's metrics also hold `weight-<node id>`, the share of each node that
    replied, and `jax-oblivious-status`, a `Status` code.

    Args:
        strategy: an instance of a strategy of `flwr.serverapp.strategy`. Those for XGBoost and for
            central differential privacy are refused.
        alpha: a lower bound on the fraction of honest nodes.
        trusted_update: trains a model on the server's own data, as a client would, and returns
            it. The result chooses nodes and never enters the average. `alpha <= 1/2` needs it.
        seed: of the sketches, which nodes must not be able to compute. By default it is drawn from
            the operating system.

    >>> from flwr.serverapp.strategy import FedAdam
    >>> from jax_oblivious.flower import Robust
    >>> strategy = Robust(FedAdam(eta=0.01), alpha=0.7)
    """

    def __init__(
        self,
        strategy: Strategy,
        alpha: float,
        trusted_update: TrustedUpdate | None = None,
        *,
        seed: int | None = None,
    ) -> None:
        _check_wrappable(strategy)
        self.strategy = strategy
        self._guard(alpha, trusted_update, seed)

    def _guard(self, alpha: float, trusted_update: TrustedUpdate | None, seed: int | None) -> None:
        if trusted_update is not None and not callable(trusted_update):
            raise TypeError(f"trusted_update must be a function, got {trusted_update!r}.")
        if checks.check_alpha(alpha) <= 0.5 and trusted_update is None:
            raise ValueError(
                f"alpha={alpha} needs trusted_update. Without an honest majority, faulty nodes can "
                "look just like honest ones, so no single model can be chosen without trusted data."
            )
        seed = secrets.randbits(32) if seed is None else checks.check_count("seed", seed, 0)
        self._trusted_update, self._roster = trusted_update, Roster(float(alpha), seed)
        self._model: Arrays | None = None

    def _inner(self) -> Any:
        return self.strategy

    def _setting(self, name: str) -> list[str]:
        """An attribute of whichever layer has it."""
        return [getattr(layer, name) for layer in _layers(self) if hasattr(layer, name)][:1]

    def _weight_key(self) -> list[str]:
        return self._setting("weighted_by_key") or ["num-examples"]

    def summary(self) -> None:
        """Log the settings, but not the seed."""
        log.info("\t├──> Robust to faulty nodes, with alpha = %s", self._roster.alpha)
        self._inner().summary()

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The strategy's messages. It also remembers the model, from which deltas are taken."""
        _check_not_inside_privacy(self)
        self._model = {name: _replies.view(array) for name, array in arrays.items()}
        messages = self._inner().configure_train(server_round, arrays, config, grid)
        self._roster.attend(grid.get_node_ids())
        return messages

    def _trusted(self, model: Arrays) -> ArrayRecord | None:
        if self._trusted_update is None:
            return None
        trained = self._trusted_update(_replies.as_record(model))
        if not isinstance(trained, ArrayRecord):
            raise TypeError(f"trusted_update must return an ArrayRecord, got {type(trained)}.")
        return trained

    def _trained_part(
        self, sent: Arrays, replies: list[Message], trusted: ArrayRecord | None
    ) -> Arrays:
        """After the first round it stays as it is, so that no later majority can change it."""
        if self._roster.displacement and set(self._roster.displacement) <= set(sent):
            floats = {name for name, array in sent.items() if array.dtype.kind in "fc"}
            if floats == set(self._roster.displacement):
                return sent
        return _replies.trained_part(sent, replies, trusted)

    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        """The next model and the round's metrics; or None twice, if no reply can be read."""
        if self._model is None:
            raise RuntimeError("Call configure_train first: deltas are taken from its model.")
        # The SuperLink answers under its own id for nodes that it has lost.
        replies = [x for x in replies if not (x.has_error() and _is_superlink(x))]
        keys, trusted = (
            self._weight_key() + self._setting("train_loss_key"),
            self._trusted(self._model),
        )
        model = self._trained_part(self._model, replies, trusted)
        if not (model and (readable := _replies.readable(replies, model, keys))):
            return None, None
        reports = {node: (reply.arrays or {}, reply.examples) for node, reply in readable.items()}
        shares, status = self._roster.judge(model, reports, _read_trusted(trusted, model))

        arrays, metrics = None, None
        if kept := _replies.rewritten(readable, shares, model, keys):
            arrays, metrics = self._inner().aggregate_train(server_round, kept)
        if arrays is None:
            arrays = _replies.as_record(model)
            # Bulyan, for one, gives up on too few replies.
            status = Status.FEW_ROWS if status == Status.OK else status
        else:
            nodes = [node for node, share in shares.items() if share > 0]
            trained, weights = [reports[n][0] for n in nodes], [shares[n] for n in nodes]
            arrays = _in_own_dtypes(arrays, model, trained, weights)
            self._roster.advance(model, _replies.read_like(arrays, model))
        if status != Status.OK:
            log.warning("Round %d: %s. %s", server_round, status.name, status.message)
        metrics = MetricRecord() if metrics is None else metrics
        for node in (reply.metadata.src_node_id for reply in replies):
            metrics[f"weight-{node}"] = shares.get(node, 0.0)
        metrics["jax-oblivious-status"] = int(status)
        return arrays, metrics

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """The strategy's messages."""
        return self._inner().configure_evaluate(server_round, arrays, config, grid)

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        """The strategy's result, over the nodes that count in training."""
        keys = self._weight_key()
        if not (readable := _replies.readable(replies, None, keys)):
            return None
        shares = self._roster.evaluation_shares({n: x.examples for n, x in readable.items()})
        kept = _replies.rewritten(readable, shares, None, keys)
        return self._inner().aggregate_evaluate(server_round, kept) if kept else None

    def verdicts(self) -> dict[int, tuple[float, Reason]]:
        """Each node's score and reason, as in `SourcesState.source_scores` and `source_reasons`."""
        return self._roster.verdicts()

    def state_dict(self) -> dict[str, np.ndarray]:
        """The nodes' histories and the secret seed, as named NumPy arrays for `np.savez`.

        The wrapped strategy's own state, such as its momentum, is not among them.
        """
        return self._roster.save()

    def load_state_dict(self, stored: Mapping[str, np.ndarray]) -> None:
        """Go on from the result of `state_dict`."""
        self._roster.load(stored)


class RobustFedAvg(Robust, FedAvg):
    """`Robust(FedAvg(**fedavg_options), alpha, trusted_update)`, as a subclass of `FedAvg`.

    Args:
        alpha: as in `Robust`.
        trusted_update: as in `Robust`.
        seed: as in `Robust`.
        **fedavg_options: the arguments of `FedAvg`.

    >>> from jax_oblivious.flower import RobustFedAvg
    >>> RobustFedAvg(alpha=0.7, fraction_train=0.5).fraction_train
    0.5
    """

    def __init__(
        self,
        alpha: float,
        trusted_update: TrustedUpdate | None = None,
        *,
        seed: int | None = None,
        **fedavg_options: Any,
    ) -> None:
        FedAvg.__init__(self, **fedavg_options)
        self._guard(alpha, trusted_update, seed)

    def _inner(self) -> Any:
        return super(Robust, self)
