"""`quatjax compare`."""

import argparse
import dataclasses
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from quatjax._cli import charts, messages, output
from quatjax._cli.atoms import notice_several_models
from quatjax._io.chosen_atoms import ChosenAtoms
from quatjax._io.errors import is_full_disk
from quatjax._io.formats import files_in, open_frames
from quatjax._io.opening import by_itself
from quatjax._io.readers import Reader
from quatjax._io.reference_atoms import Selection, frame_of, positions_in
from quatjax._io.staging import Scratch
from quatjax._io.trajectory import Files, Wording
from quatjax._structure.compare import Native, Scorer, Scores, scored_atoms
from quatjax._structure.matching.polymers import Polymers
from quatjax._structure.notices import Refusal, notify
from quatjax._system.progress import progress

_HEADER = "file,model,residues,rmsd_angstrom,tm_score,gdt_ts,gdt_ha,chains"
_ATOMS_AT_ONCE = 1 << 16


@dataclasses.dataclass
class _Row:
    path: Path
    model: int | None = None
    scores: Scores | None = None
    failure: str | None = None

    def cells(self) -> list[object]:
        values: list[object] = [""] * 6
        if self.scores:
            residues, *numbers, chains, _ = self.scores
            values = [residues, *np.array(numbers, float).round(6).tolist(), output.as_text(chains)]
        return [output.as_text(self.path), "" if self.model is None else self.model, *values]


def _has_same_atoms(models: Reader, others: Reader) -> bool:
    return models.labels is not None and models.labels == others.labels


class _Comparison:
    def __init__(self, arguments: argparse.Namespace, scratch: Scratch) -> None:
        self._scratch, self._whole = scratch, not arguments.no_whole
        reference = open_frames(arguments.ref, scratch)
        if reference.topology is None:
            raise Refusal(f"{arguments.ref} does not name its atoms; give --ref a structure file")
        notice_several_models(reference, arguments)
        files, select = by_itself(reference), arguments.select
        polymers = Polymers(reference.topology)
        atoms = scored_atoms(polymers, None if select is None else files.select("--select", select))
        if not len(atoms):
            raise Refusal(f"{arguments.ref} has no chain of a protein or a nucleic acid")
        reader = ChosenAtoms(files, atoms, atoms, self._whole)
        target = frame_of(reader, Selection(atoms, atoms), arguments.ref_frame or 0).fitted
        positions = positions_in(files, self._whole, arguments.ref_frame or 0)
        self._native = Native(polymers, positions, atoms, target)
        self._method: str | None = arguments.match
        self.rows: list[_Row] = []

    def _batches(self, paths: list[Path]) -> Iterator[list[tuple[Reader, list[_Row]]]]:
        """Models that follow each other with the same atoms are scored together."""
        batch: list[tuple[Reader, list[_Row]]] = []
        for path in progress(paths, len(paths), "files"):
            try:
                parts = open_frames(path, self._scratch).parts()
            except (Refusal, OSError, ImportError) as error:
                if is_full_disk(error):
                    raise
                cause = f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error)
                self.rows.append(_Row(path, failure=cause))
                continue
            for part in parts:
                is_alike = batch and _has_same_atoms(part, batch[0][0])
                if batch and (
                    not is_alike or len(batch) * len(self._native.target) > _ATOMS_AT_ONCE
                ):
                    yield batch
                    batch = []
                rows = [_Row(path, part.first_frame + frame) for frame in range(len(part))]
                self.rows += rows
                batch.append((part, rows))
        if batch:
            yield batch

    def _score(self, scorer: Scorer, files: Files, rows: list[_Row]) -> None:
        step = max(1, _ATOMS_AT_ONCE // len(self._native.target))
        chunks = ChosenAtoms(files, scorer.atoms, scorer.atoms, self._whole).chunks(
            range(len(files)), step
        )
        chunks = progress(chunks, len(files), "models", len)
        for row, scores in zip(rows, (x for chunk in chunks for x in scorer.scores(chunk))):
            row.scores = scores

    def _scorer(self, first: Reader) -> Scorer:
        if first.topology is None:
            raise Refusal("it does not name its atoms")
        return Scorer(self._native, first.topology, self._method)

    def run(self, paths: list[Path]) -> None:
        scorer, known = None, None
        for batch in self._batches(paths):
            first = batch[0][0]
            try:
                if scorer is None or known is None or not _has_same_atoms(first, known):
                    scorer, known = self._scorer(first), first
                self._score_apart_if_need_be(scorer, known, batch)
            except Refusal as error:
                _fail(batch, error)

    def _score_apart_if_need_be(
        self, scorer: Scorer, known: Reader, batch: list[tuple[Reader, list[_Row]]]
    ) -> None:
        try:
            files = Files([part for part, _ in batch], known.topology, known.path, Wording())
            self._score(scorer, files, [row for _, rows in batch for row in rows])
        except Refusal as error:
            if len(batch) == 1:
                return _fail(batch, error)
            for one in batch:
                self._score_apart_if_need_be(scorer, known, [one])


def _fail(batch: list[tuple[Reader, list[_Row]]], error: Refusal) -> None:
    for part, rows in batch:
        for row in (row for row in rows if row.scores is None):
            is_named = str(part.path) in str(error)
            row.failure = str(error) if is_named else f"cannot compare {part.path}: {error}"


def _notice_pairings(rows: list[_Row]) -> None:
    """Each note is given once, however many models it is true of."""
    models: dict[str, list[Path]] = {}
    for row in rows:
        for note in dict.fromkeys(row.scores.notes) if row.scores else ():
            models.setdefault(note, []).append(row.path)
    for note, (first, *others) in models.items():
        notify(f"in {first}{f' and {len(others):,} more' * bool(others)}, {note}")


def run(arguments: argparse.Namespace, scratch: Scratch, drafts: output.Drafts) -> int:
    """Returns the exit status."""
    comparison = _Comparison(arguments, scratch)
    comparison.run(files_in(arguments.files))
    rows = comparison.rows
    output.write_csv(drafts.table, _HEADER, (row.cells() for row in rows))
    if drafts.plot:
        several = {row.path for row in rows if row.model}
        scored = [(row, row.scores) for row in rows if row.scores]
        names = [
            row.path.name + f", model {row.model}" * (row.path in several) for row, _ in scored
        ]
        values = np.array([(result.tm_score, result.gdt_ts) for _, result in scored]).reshape(-1, 2)
        charts.scores(
            drafts.plot, names, values[:, 0], values[:, 1], f"against {arguments.ref.name}"
        )
    _notice_pairings(rows)
    failures = dict.fromkeys(row.failure for row in rows if row.failure)
    for failure in failures:
        messages.say(failure)
    return int(bool(failures))
