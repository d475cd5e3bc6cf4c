"""LightGBM's trees applied a column at a time.

LightGBM walks each row down each tree, and the processor guesses half of the turns wrong. Comparing whole columns
takes no turns, and gives the same numbers several times faster where rows are many and leaves few.
"""

from dataclasses import dataclass

import numpy as np

# Leaves are numbered in a byte, and the time grows with their number.
MOST_LEAVES = 128

_NAN_GOES_LEFT, _SAW_NAN = 2, 8
_BYTE = [np.array(number, np.uint8) for number in range(MOST_LEAVES)]


@dataclass(frozen=True, slots=True)
class ColumnTree:
    # Children before parents: the comparison, its feature and threshold, and the number of leaves on the side where
    # it fails and on the side where it holds. NumPy takes arrays without dimensions faster than it does scalars.
    splits: list[tuple[np.ufunc, int, np.ndarray, int, int]]
    values: np.ndarray

    def __call__(self, columns: list[np.ndarray]) -> np.ndarray:
        """For float32 columns. Below each split, the leaves where it fails are numbered first."""
        numbers: list[np.ndarray] = []
        for compare, feature, threshold, failing, holding in self.splits:
            leaf = compare(columns[feature], threshold).view(np.uint8)
            if holding > 1:
                below = numbers.pop()
                below += _BYTE[failing]
                leaf *= below
            elif failing > 1:
                leaf *= _BYTE[failing]
            if failing > 1:
                np.maximum(leaf, numbers.pop(), out=leaf)
            numbers.append(leaf)
        return self.values.take(numbers[0], mode="clip") if numbers else self.values


def column_trees(model: str) -> list[ColumnTree] | None:
    """From LightGBM's text of a model with numerical splits. None if a tree has too many leaves."""
    blocks = [block.partition("\n\n")[0].splitlines()[1:] for block in model.split("\nTree=")[1:]]
    trees = [dict(line.split("=") for line in block) for block in blocks]
    if any(int(tree["num_leaves"]) > MOST_LEAVES for tree in trees):
        return None
    return [_parsed(tree) for tree in trees]


def _parsed(tree: dict[str, str]) -> ColumnTree:
    features, kinds, lefts, rights = (
        list(map(int, tree[key].split())) for key in ("split_feature", "decision_type", "left_child", "right_child")
    )
    exact, values = (np.array(tree[key].split(), float) for key in ("threshold", "leaf_value"))
    thresholds, splits = _rounded_down(exact), []

    def leaves_below(node: int) -> list[int]:
        if node < 0:
            return [~node]
        # NaN fails every comparison. A feature that had none in training reads it as zero.
        nan_goes_left = kinds[node] & _NAN_GOES_LEFT if kinds[node] & _SAW_NAN else exact[node] >= 0
        failing, holding = map(leaves_below, (lefts[node], rights[node])[:: 1 if nan_goes_left else -1])
        compare: np.ufunc = np.greater if nan_goes_left else np.less_equal
        splits.append((compare, features[node], thresholds[node, ...], len(failing), len(holding)))
        return failing + holding

    return ColumnTree(splits, values[leaves_below(0 if features else ~0)])


def _rounded_down(exact: np.ndarray) -> np.ndarray:
    """The float32 thresholds that part float32 values as the exact ones do."""
    with np.errstate(over="ignore"):
        nearest = exact.astype(np.float32)
    return np.where(nearest > exact, np.nextafter(nearest, np.float32(-np.inf)), nearest)
