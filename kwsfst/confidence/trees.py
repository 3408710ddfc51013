"""Boosted trees, fitted by LightGBM and kept as arrays: a search needs neither LightGBM nor its start-up time."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from kwsfst.errors import InputError, require
from kwsfst.runtime.arrays import Array
from kwsfst.runtime.compiled import kernel, step

_SETTINGS = {
    "objective": "binary",
    "num_iterations": 220,
    "learning_rate": 0.04,
    "num_leaves": 12,
    "min_data_in_leaf": 40,
    "min_sum_hessian_in_leaf": 1.0,
    "lambda_l2": 10.0,
    "feature_fraction": 0.4,
    "max_bin": 63,
    "deterministic": True,
    "force_col_wise": True,
    "num_threads": 1,
    "verbose": -1,
}
# A feature that a hit lacks is lower than any that it could have.
_MISSING = -1e6
# So many hits go through a tree at once.
_BLOCK = 64


class Trees(NamedTuple):
    """Nodes. A leaf has feature -1, and its `value` adds to the log odds; a branch's is its threshold.

    A tree has the nodes from its root up to the next. The children of node `n` are `n + 1` (at most the threshold)
    and `right[n]`.
    """

    roots: Array
    feature: Array
    right: Array
    value: Array

    @classmethod
    def fit(
        cls,
        inputs: Array,
        correct: Array,
        weight: Array,
        start: Array,
        seed: int,
        settings: Mapping[str, Any] | None = None,
    ) -> "Trees":
        """Trees that correct the log odds `start`. `settings` are LightGBM's, in place of the usual ones."""
        lightgbm = require("lightgbm", "train")
        data = lightgbm.Dataset(_filled(inputs), correct.astype(float), weight=weight, init_score=start)
        booster = lightgbm.train({**_SETTINGS, **(settings or {}), "seed": seed}, data)
        roots, nodes = [], list[list[float]]()

        def add(node: Mapping[str, Any]) -> None:
            at = len(nodes)
            nodes.append([node.get("split_feature", -1), 0, node.get("threshold", node.get("leaf_value"))])
            if "left_child" in node:
                add(node["left_child"])
                nodes[at][1] = len(nodes)
                add(node["right_child"])

        for tree in booster.dump_model()["tree_info"]:
            roots.append(len(nodes))
            add(tree["tree_structure"])
        feature, right, value = np.reshape(nodes, (-1, 3)).T
        value = np.where(feature < 0, value.round(6), value)
        return cls(np.array(roots, np.int32), feature.astype(np.int32), right.astype(np.int32), value)

    def __call__(self, inputs: Array) -> Array:
        if self.feature.max(initial=-1) >= inputs.shape[1]:
            raise InputError("the model's trees do not fit its features. Train it again.")
        return _predict(self, np.ascontiguousarray(inputs.T, float))

    def as_json(self) -> dict[str, Any]:
        return {name: column.tolist() for name, column in self._asdict().items()}

    @classmethod
    def from_json(cls, data: Mapping[str, Any]) -> "Trees":
        roots, feature, right = (np.array(data[name], np.int32) for name in ("roots", "feature", "right"))
        value, node = np.array(data["value"], float), np.arange(len(feature))
        bounds = np.append(roots, len(node))
        sound = len(feature) == len(right) == len(value) and bounds[0] == 0 and (np.diff(bounds) > 0).all()
        if not (sound and ((feature < 0) | (node + 1 < right) & (right < bounds[1:].repeat(np.diff(bounds)))).all()):
            raise ValueError("its trees are not sound")
        return cls(roots, feature, right, value)


def _filled(inputs: Array) -> Array:
    return np.ascontiguousarray(np.nan_to_num(inputs, nan=_MISSING, neginf=_MISSING, posinf=-_MISSING), float)


@kernel
def _predict(trees: Trees, features: Array) -> Array:
    """`features` has a column for each hit. Every branch is weighed for a block of hits, which is vector work."""
    size = features.shape[1]
    sums, block = np.zeros(size + _BLOCK), np.zeros((len(features), _BLOCK))
    most = 1
    for t in range(len(trees.roots)):
        most = max(most, _end_of(trees, t) - trees.roots[t])
    below = np.empty((most, _BLOCK))
    for begin in range(0, size, _BLOCK):
        for f in range(len(features)):
            for i in range(min(_BLOCK, size - begin)):
                block[f, i] = features[f, begin + i]
        for t in range(len(trees.roots)):
            _weigh_tree(trees, trees.roots[t], _end_of(trees, t), block, below)
            own = sums[begin:]
            for i in range(_BLOCK):
                own[i] += below[0, i]
    return sums[:size]


@step
def _end_of(trees: Trees, t: int) -> int:
    return trees.roots[t + 1] if t + 1 < len(trees.roots) else len(trees.feature)


@step
def _weigh_tree(trees: Trees, root: int, end: int, block: Array, below: Array) -> None:
    """Fill `below` with the leaf's value that each hit would reach from each node. NaN goes the way of the least."""
    for node in range(end - 1, root - 1, -1):
        value, own = trees.value[node], below[node - root]
        if trees.feature[node] < 0:
            for i in range(_BLOCK):
                own[i] = value
        else:
            inputs, left, right = block[trees.feature[node]], below[node + 1 - root], below[trees.right[node] - root]
            for i in range(_BLOCK):
                low, high = left[i], right[i]
                own[i] = high if inputs[i] > value else low
