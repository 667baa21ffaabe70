"""Holds what the writers of text share.

Each fills a template that holds all but the coordinates.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from quatjax._molecules.files.readers import OwnColumns
from quatjax._molecules.structure.topology import PdbRecords, Topology


class Model(NamedTuple):
    xyz: np.ndarray
    time: float
    own_columns: OwnColumns | None


# From the residue's name, the occupancy and the B-factor of each atom to the text of a model.
Template = Callable[[list[str], list[float], list[float]], str]


def records_of(topology: Topology) -> PdbRecords:
    if topology.records:
        return topology.records
    count, kind = len(topology), np.where(topology.is_polymer, "ATOM", "HETATM").tolist()
    serials = list(range(1, count + 1))
    return PdbRecords(kind, serials, [""] * count, [1.0] * count, [0.0] * count, [None] * count)


def escaped(text: str) -> str:
    return text.replace("%", "%%")


def with_templates(
    models: Iterable[Model], topology: Topology, make: Template
) -> Iterator[tuple[Model, str]]:
    """A template is made anew only for a model whose columns differ from the last one's."""
    records = records_of(topology)
    usual = topology.residue_name, np.array(records.occupancy), np.array(records.b_factor)
    last: list[np.ndarray] = []
    template = ""
    for model in models:
        given = model.own_columns or (None, None, None)
        columns = [other if x is None else x for x, other in zip(given, usual)]
        if not last or not all(a is b or np.array_equal(a, b) for a, b in zip(columns, last)):
            last, template = columns, make(*(column.tolist() for column in columns))
        yield model, template
