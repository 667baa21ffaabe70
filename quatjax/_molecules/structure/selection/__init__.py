"""Chooses atoms by a text: `syntax` gives its tree, which `evaluation` runs on whole columns."""

from collections.abc import Callable

import numpy as np

from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.selection import advice, syntax
from quatjax._molecules.structure.selection.evaluation import Evaluation
from quatjax._molecules.structure.topology import Topology


def select(
    topology: Topology,
    text: str,
    option: str,
    warn: bool = True,
    first_frame: Callable[[], tuple[np.ndarray, np.ndarray]] | None = None,
) -> np.ndarray:
    """Gives the chosen atoms, in ascending order.

    `option` is the name under which the user gave `text`.
    """
    what = f"{option} {text if len(text) < 200 else text[:150] + ' ...'!r}"
    try:
        tree = syntax.parse(text)
        evaluation = Evaluation(topology, first_frame)
        chosen = evaluation.truth(tree)
    except syntax.SelectionError as error:
        cause = advice.for_invalid(text) or f"{error}{advice.offer(text, topology, first_frame)}"
        raise Refusal(f"{what} is not a valid selection: {cause}") from None
    if not chosen.any() and (hint := advice.for_empty(topology, evaluation)):
        raise Refusal(f"{what} selects no atoms; {hint}")
    if warn and chosen.any():
        advice.warn(evaluation, tree, chosen, what)
    return np.flatnonzero(chosen)
