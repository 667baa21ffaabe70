"""Checks the labels of points whose order is unknown."""

import collections
import math

import numpy as np

from quatjax._checks import assignment, shapes, values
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


def _require_partners(
    pair: list[np.ndarray], counts: list[np.ndarray], block: int, is_partial: bool
) -> None:
    """Each of the target's blocks that counts needs a mobile one of its kind, or else a blank."""
    batch = np.broadcast_shapes(*(x.shape[:-1] for x in (*pair, *counts)))
    sides = [
        np.broadcast_to(x, (*batch, x.shape[-1])).reshape(*batch, x.shape[-1] // block, block)
        for x in pair
    ]
    counts = [np.broadcast_to(x, side.shape[:-1]) for x, side in zip(counts, sides)]
    joined = np.concatenate(sides, -2)
    flat = joined.reshape(-1, block) if block > 1 else joined.ravel()
    distinct, kinds = np.unique(flat, axis=0, return_inverse=True)
    # Each block that counts gets the number of its item and kind.
    places = np.arange(math.prod(batch)).reshape(*batch, 1) * len(distinct) + kinds.reshape(
        joined.shape[:-1]
    )
    signs = np.concatenate([-1 * counts[0], 1 * counts[1]], -1)
    present, places = np.unique(places, return_inverse=True)
    lacking = np.maximum(np.bincount(places.ravel(), signs.ravel(), len(present)), 0)
    lacking = np.bincount(present // max(1, len(distinct)), lacking, math.prod(batch)).reshape(
        batch
    )
    if (is_short := lacking > (~counts[0]).sum(-1) * is_partial).any():
        item = tuple(np.argwhere(is_short)[0].tolist())
        found = [_counts(side[item], x[item]) for side, x in zip(sides, counts)]
        where, what = f" in item {item}" * bool(item), "label" if block == 1 else "kind of block"
        need = "at least as common in mobile" if is_partial else "equally common on both sides"
        raise ValueError(
            f"labels has {found[0]}, but target_labels has {found[1]}{where}; "
            f"each {what} must be {need}"
        )


def with_labels(
    operands: Operands,
    labels: ArrayLike | None,
    target_labels: ArrayLike | None,
    block: int,
    is_partial: bool,
    like: Array | None,
) -> Operands:
    """Adds the labels of both sides to two checked sets, as integers."""
    if labels is None:
        if target_labels is not None:
            raise TypeError("target_labels needs labels, which are those of the mobile points")
        return operands
    pair = [_array("labels", labels, {"mobile": operands.mobile.shape[:-1]}, like)]
    if target_labels is not None:
        pair.append(
            _array("target_labels", target_labels, {"target": operands.target.shape[:-1]}, like)
        )
    elif operands.mobile.shape[-2] != operands.target.shape[-2]:
        raise TypeError("mobile has more points than target, so labels needs target_labels")
    batches = {
        name: x.shape[: -1 - (name in ("mobile", "target"))]
        for name, x in operands.items()
        if name != "root_of_weight_unit"
    }
    shapes.require_broadcast(
        batches | {"labels": pair[0].shape[:-1], "target_labels": pair[-1].shape[:-1]}
    )
    if (dtype_of(pair[0]).kind == "U") != (dtype_of(pair[-1]).kind == "U"):
        raise TypeError("labels and target_labels must both be integers, or both be strings")
    sides = ("mobile" if is_partial else "target", "target")
    counts = [assignment.blocks_that_count(operands, name, block) for name in sides]
    if (
        len(pair) == 2
        and counts[0] is not None
        and counts[1] is not None
        and not any(map(is_traced, pair))
    ):
        known = [np.asarray(values.known_numbers(x)) for x in pair]
        _require_partners(known, [counts[0], counts[1]], block, is_partial)
    if all(isinstance(x, np.ndarray) for x in pair):
        # Strings become numbers, and small ones, since JAX may keep only 32 bits.
        distinct = np.unique(np.concatenate([x.ravel() for x in pair]))
        pair = [np.searchsorted(distinct, x).astype(np.int32) for x in pair]
    pair = [cast(x, np.dtype(f"i{max(4, x.dtype.itemsize)}")) for x in pair]
    return operands.replace(labels=pair[0], target_labels=pair[-1])
