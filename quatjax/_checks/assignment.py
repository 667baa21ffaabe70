"""Checks the two sets of `assign`, which may differ in length and each have a mask."""

import numpy as np

from quatjax._checks import problems, shapes, values, weighting
from quatjax._math.arrays import Array, ArrayLike, cast, is_at_hand
from quatjax._math.operands import Operands
from quatjax._system import notices


def two_sets(
    mobile: ArrayLike,
    target: ArrayLike,
    weights: ArrayLike | None,
    mask: ArrayLike | None,
    mobile_mask: ArrayLike | None,
    like: Array | None,
) -> Operands:
    mobile, target, sets = problems.pair_of_point_sets(mobile, target, like)
    shapes.require_fixed_length("assign", sets["mobile"][-1], sets["target"][-1])
    if sets["mobile"][-1] < sets["target"][-1]:
        raise ValueError(
            f"mobile has {sets['mobile'][-1]} points and target has {sets['target'][-1]}, but each "
            "target point needs a partner; exchange the two sets, or pad mobile and pass "
            "mobile_mask"
        )
    weights, mask = weighting.weights_and_mask(weights, mask, {"target": sets["target"]}, like)
    operands = Operands.of(mobile, target, weights, mask)
    if mobile_mask is not None:
        operands["mobile_mask"] = cast(
            weighting.flags("mobile_mask", mobile_mask, like), np.dtype(bool)
        )
        shapes.require_one_length(
            {"mobile": sets["mobile"], "mobile_mask": tuple(operands["mobile_mask"].shape)}
        )
    shapes.require_broadcast({name: sets.get(name, x.shape)[:-1] for name, x in operands.items()})
    return problems.with_weights_narrowed(operands)


def blocks_that_count(operands: Operands, name: str, block: int) -> np.ndarray | None:
    """Tells which blocks of "mobile" or "target" have a point. It gives None if that is unknown."""
    given = [
        operands.get(x) for x in (["mobile_mask"] if name == "mobile" else ["mask", "weights"])
    ]
    length = operands[name].shape[-2]
    if not (all(map(is_at_hand, given)) and isinstance(length, int)):
        return None
    counts = np.ones(length, bool)
    for flags in (x for x in given if x is not None):
        counts = counts & (np.asarray(values.known_numbers(flags)) != 0)
    return np.asarray(counts.reshape(*counts.shape[:-1], length // block, block).any(-1))


def warn_of_masked_blocks(operands: Operands, block: int) -> None:
    counts = blocks_that_count(operands, "target", block) if block > 1 else None
    if counts is not None and (~counts & counts.any(-1, keepdims=True)).any():
        notices.warn(
            "a block of the target is wholly masked, so assign takes it for padding, and leaves "
            "out the mobile block in the same place too. If that one exists, as it does beside an "
            "unresolved chain, say so with mobile_mask. For padding, pass mobile_mask=mask"
        )


def require_few_spare_points(operands: Operands, most: int) -> None:
    """Masks that are traced or on a device cannot be counted, and so pass."""
    if (length := operands.mobile.shape[-2]) <= most:
        return
    ours, theirs = (blocks_that_count(operands, name, 1) for name in ("mobile", "target"))
    if ours is None or theirs is None:
        is_refused = length > operands.target.shape[-2] and "mobile_mask" not in operands
    else:
        ours, theirs = ours.sum(-1), theirs.sum(-1)
        is_refused = bool(((ours != theirs) & (np.maximum(ours, theirs) > most)).any())
    if is_refused:
        raise ValueError(
            f"the two sets have different numbers of single points, and a global search then takes "
            f'at most {most}; bring them roughly together, and pass search="local"'
        )
