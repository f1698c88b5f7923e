"""Gradient-boosted trees that are trained a little at a time, and asked one row at a time."""

from collections.abc import Sequence
from typing import Any

import lightgbm
import numpy as np

from cachefolio_predictors.policies.ages import Floats

EXAMPLES_KEPT = 16_384
FEWEST_EXAMPLES = 256
TREES = 16
EXAMPLES_PER_TREE = 8
"""New examples between two steps of training. A step prepares the data or grows one tree."""
PARAMETERS = {
    "objective": "cross_entropy",
    "learning_rate": 0.3,
    "num_leaves": 16,
    "min_data_in_leaf": 40,
    "lambda_l2": 10.0,
    "max_bin": 31,
    "feature_fraction": 0.8,
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "verbosity": -1,
}

Tree = float | tuple[int, float, "Tree", "Tree"]
"""A leaf's value, or a feature, a threshold, and the subtrees at or below it and above it."""


class OnlineForest:
    """Learns the log-odds of a label in [0, 1] from the latest examples.

    The number of examples alone sets the pace of training, so no clock can change a prediction.
    """

    def __init__(self, seed: int) -> None:
        self._parameters = {**PARAMETERS, "seed": seed % 2**31}
        self._trees: list[Tree] = []
        self._examples: Floats = np.zeros((0, 0), np.float64)
        self._count = 0
        self._next_step = FEWEST_EXAMPLES + EXAMPLES_PER_TREE
        self._training: _Training | None = None

    @property
    def is_trained(self) -> bool:
        return bool(self._trees)

    def predict(self, features: Sequence[float]) -> float:
        # LightGBM's own `predict` spends several times as long on accepting a single row.
        total = 0.0
        for node in self._trees:
            while type(node) is tuple:
                node = node[2] if features[node[0]] <= node[1] else node[3]
            total += node  # type: ignore[operator]
        return total

    def learn(self, features: Sequence[float], label: float) -> None:
        row = self._count % EXAMPLES_KEPT
        if row == len(self._examples):
            self._examples = np.resize(self._examples, (max(64, 2 * row), 1 + len(features)))
        self._examples[row] = label, *features
        self._count += 1
        if self._count >= self._next_step:
            self._next_step = self._count + EXAMPLES_PER_TREE
            self._train()

    def _train(self) -> None:
        """Take the next step of training."""
        if self._training is None:
            self._training = _Training(self._examples[: self._count], self._count, self._parameters)
        elif trees := self._training.grow():
            # The next forest waits until a good part of its examples would be new.
            started, self._trees, self._training = self._training.started, trees, None
            self._next_step = started + min(started, EXAMPLES_KEPT) // 2


class _Training:
    """A forest that is being grown."""

    def __init__(self, examples: Floats, started: int, parameters: dict[str, Any]) -> None:
        self.started, self._parameters, self._grown = started, parameters, 0
        self._examples = rows = examples.astype(np.float32)
        data = lightgbm.Dataset(rows[:, 1:].copy(), rows[:, 0].copy(), params=parameters)
        self._booster = lightgbm.Booster(parameters, data)

    def grow(self) -> list[Tree]:
        """Add a tree. Return the forest once it is whole."""
        self._booster.update()
        self._grown += 1
        trees = self._booster.dump_model()["tree_info"] if self._grown == TREES else []
        return [_compact(tree["tree_structure"]) for tree in trees]

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy of a booster cannot go on training, so the same trees are grown again.
        return _Training, (self._examples, self.started, self._parameters), self._grown

    def __setstate__(self, grown: int) -> None:
        for _ in range(grown):
            self.grow()


def _compact(node: dict[str, Any]) -> Tree:
    if "leaf_value" in node:
        return float(node["leaf_value"])
    below, above = _compact(node["left_child"]), _compact(node["right_child"])
    return node["split_feature"], node["threshold"], below, above
