"""Checks the labels of points whose order is unknown."""

import collections

import numpy as np

from quatjax._checks import shapes, values
from quatjax._math.arrays import Array, ArrayLike, Shape, cast, dtype_of, is_traced
from quatjax._math.operands import Operands

_MOST_SHOWN = 6


def _array(name: str, labels: ArrayLike, sets: dict[str, Shape], like: Array | None) -> Array:
    if isinstance(labels, str):
        raise TypeError(f"{name} is one string; expected one for each point, as in list({name})")
    array = values.as_array(name, labels, like)
    if isinstance(array, np.ndarray) and array.dtype.kind in "OST":
        is_text = all(isinstance(label, str | bytes) for label in array.flat)
        array = np.array(array.tolist(), str) if is_text else array
    if dtype_of(array).kind not in "iubU":
        raise TypeError(f"{name} is of type {array.dtype}; expected integers or strings")
    if not array.ndim:
        raise ValueError(f"{name} has shape (); expected (..., N), with a label for each point")
    shapes.require_one_length(sets | {name: tuple(array.shape)})
    return array


def _counts(labels: np.ndarray, is_counted: np.ndarray) -> str:
    names = collections.Counter(
        "-".join(map(str, block[:4])) for block in labels[is_counted].tolist()
    )
    listed = [f"{count} × {name}" for name, count in sorted(names.items())]
    return ", ".join(listed[:_MOST_SHOWN]) + ", ..." * (len(listed) > _MOST_SHOWN)


def _require_equal_counts(pair: list[np.ndarray], mask: np.ndarray | None, block: int) -> None:
    """Both sides need equally many blocks of each kind. A wholly masked block does not count."""
    *sides, counts = (
        x.reshape(*x.shape[:-1], x.shape[-1] // block, block)
        for x in np.broadcast_arrays(*pair, np.array(True) if mask is None else mask)
    )
    is_counted, stacked = np.asarray(counts.any(-1)), np.stack(sides)
    flat = stacked.reshape(-1, block) if block > 1 else stacked.ravel()
    kinds = np.unique(flat, axis=0, return_inverse=True)[1].reshape(stacked.shape[:-1])
    ours, theirs = np.sort(np.where(is_counted, kinds, -1))
    if (ours != theirs).any():
        item = tuple(np.argwhere(ours != theirs)[0, :-1].tolist())
        found = [_counts(side[item], is_counted[item]) for side in sides]
        where, what = f" in item {item}" * bool(item), "label" if block == 1 else "kind of block"
        raise ValueError(
            f"labels has {found[0]}, but target_labels has {found[1]}{where}; each {what} must be "
            "equally common on both sides"
        )


def with_labels(
    operands: Operands,
    labels: ArrayLike | None,
    target_labels: ArrayLike | None,
    block: int,
    like: Array | None,
) -> Operands:
    """Adds the labels of both sides to two checked sets, as integers."""
    mask, sets = operands.mask, {name: operands[name].shape[:-1] for name in ("mobile", "target")}
    sets |= {} if mask is None else {"mask": mask.shape}
    if labels is None:
        if target_labels is not None:
            raise TypeError("target_labels needs labels, which are those of the mobile points")
        return operands
    pair = [_array("labels", labels, sets, like)]
    if target_labels is not None:
        pair.append(_array("target_labels", target_labels, sets | {"labels": pair[0].shape}, like))
        if (dtype_of(pair[0]).kind == "U") != (dtype_of(pair[1]).kind == "U"):
            raise TypeError("labels and target_labels must both be integers, or both be strings")
        if not any(x is not None and is_traced(x) for x in (*pair, mask)):
            *known, counts = (
                x if x is None else np.asarray(values.known_numbers(x)) for x in (*pair, mask)
            )
            _require_equal_counts(known, counts, block)  # type: ignore[arg-type]
    if all(isinstance(x, np.ndarray) for x in pair):
        # Strings become numbers, and small ones, since JAX may keep only 32 bits.
        distinct = np.unique(np.concatenate([x.ravel() for x in pair]))
        pair = [np.searchsorted(distinct, x).astype(np.int32) for x in pair]
    pair = [cast(x, np.dtype(f"i{max(4, x.dtype.itemsize)}")) for x in pair]
    return operands.replace(labels=pair[0], target_labels=pair[-1])
