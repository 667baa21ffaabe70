"""Reads GROMACS's index files: `[ name ]`, and then the group's atoms, counted from 1."""

import re
from pathlib import Path

import numpy as np

from quatjax._molecules.files.errors import refusing
from quatjax._molecules.files.staging import Scratch, Source
from quatjax._molecules.structure.notices import Refusal, notify


class IndexGroups:
    def __init__(self, path: Path, scratch: Scratch) -> None:
        self.path = path
        text = re.sub(r";.*", "", "".join(Source(path, scratch).lines()))
        before, *parts = re.split(r"\[([^\]\n]*)\]", text)
        if before.strip() or not parts:
            raise Refusal(f"{path} is not an index file: it does not start with [ a name ]")
        self.names = [name.strip() for name in parts[::2]]
        self._members = parts[1::2]

    def atoms(self, name: str, atom_count: int) -> np.ndarray:
        """Ascending, and counted from 0."""
        with refusing(f"the group {name} in {self.path} is not a list of atoms"):
            first, *others = (
                np.unique(np.array(members.split(), np.int64)) - 1
                for listed, members in zip(self.names, self._members)
                if listed == name
            )
        if any(not np.array_equal(first, other) for other in others):
            notify(f"{self.path} has several groups called {name}; using the first")
        if len(first) and not 0 <= first[0] <= first[-1] < atom_count:
            raise Refusal(
                f"the group {name} in {self.path} has atoms {first[0] + 1} to {first[-1] + 1}, "
                f"but the trajectory has {atom_count}"
            )
        return first
