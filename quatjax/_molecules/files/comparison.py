"""Scores files of models against a reference, for `quatjax.io.compare` and the command."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from math import nan
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from quatjax._molecules.files.atom_order import Origin
from quatjax._molecules.files.chosen_atoms import ChosenAtoms
from quatjax._molecules.files.errors import is_full_disk
from quatjax._molecules.files.formats import open_frames, open_topology
from quatjax._molecules.files.opening import as_one_run, notice_several_models
from quatjax._molecules.files.readers import Reader
from quatjax._molecules.files.reference_atoms import Selection, frame_of, positions_in
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Files, Wording
from quatjax._molecules.structure.compare import (
    Part,
    ReferenceStructure,
    Scorer,
    Scores,
    scored_atoms,
)
from quatjax._molecules.structure.matching.polymers import Polymers
from quatjax._molecules.structure.notices import Refusal, notify
from quatjax._molecules.structure.selection.named import column
from quatjax._system.progress import progress

if TYPE_CHECKING:
    from quatjax._molecules.files.ligand_files import ReferenceLigands

_ATOMS_AT_ONCE, _FILES_AT_ONCE = 1 << 16, 128
_UNSCORED = Scores(0, nan, nan, nan, nan, "", (), (), np.full((4, 4), nan), ())


class Question(NamedTuple):
    """Holds the arguments of `quatjax.io.compare`."""

    ref: Path
    ref_frame: int | None
    top: Path | None
    select: str | None
    match: str | None
    measures: dict[str, str]  # by their names, of which one may be empty
    ligands: dict[str, str]  # likewise; each is a selection or a file
    pocket: float
    each_copy: bool
    whole: bool

    @property
    def measure_columns(self) -> list[str]:
        return [column(name or "measure", "rmsd_angstrom") for name in self.measures]

    @property
    def ligand_columns(self) -> list[str]:
        return [column(name or "ligand", "rmsd_angstrom") for name in self.ligands]


@dataclasses.dataclass(slots=True)
class _Row:
    path: Path
    model: int = -1
    models_in_file: int = 0
    scores: Scores | None = None
    failure: str | None = None


_Batch = list[tuple[Reader, list[_Row]]]


def _has_same_atoms(models: Reader, others: Reader) -> bool:
    if not (models.has_topology() or others.has_topology()):
        return models.atom_count == others.atom_count
    return models.labels is not None and models.labels == others.labels


def _fail(batch: _Batch, error: Refusal) -> None:
    for part, rows in batch:
        for row in (row for row in rows if row.scores is None):
            is_named = str(part.path) in str(error)
            row.failure = str(error) if is_named else f"cannot compare {part.path}: {error}"


class _Comparison:
    def __init__(self, question: Question, scratch: Scratch, wording: Wording) -> None:
        self._question, self._scratch, self._wording = question, scratch, wording
        self._topology = open_topology(question.top, scratch) if question.top else None
        files = self._open_reference()
        polymers = Polymers(files.need_topology("a comparison"))
        scored = self._part(files, polymers, wording.option("select"), question.select, None)
        measures = [
            self._part(files, polymers, f"{wording.option('measure')} {name}".strip(), text, scored)
            for name, text in question.measures.items()
        ]
        positions = positions_in(files, question.whole, question.ref_frame or 0)
        self._reference = ReferenceStructure(polymers, positions, scored, measures)
        self.ligands = self._ligands(files, polymers) if question.ligands else None
        self._models_at_once = max(1, _ATOMS_AT_ONCE // len(self._reference.atoms))
        self.rows: list[_Row] = []

    def _open_reference(self) -> Files:
        question = self._question
        reader = open_frames(question.ref, self._scratch, self._topology)
        if reader.topology is None and self._topology is None:
            raise Refusal(
                f"{question.ref} does not name its atoms; give {self._wording.option('ref')} a "
                f"structure file, or give {self._wording.top}"
            )
        if reader.topology is not None and question.ref_frame is None:
            notice_several_models(reader, self._wording.ref_frame)
        origin = (
            Origin(question.ref, reader.parts()[0]) if reader.topology else self._origin(reader)
        )
        return as_one_run([reader], reader.topology or self._topology, origin, self._wording)

    def _origin(self, reader: Reader) -> Origin:
        top = self._question.top
        return Origin(reader.path if reader.has_topology() or top is None else top, None)

    def _part(
        self, files: Files, polymers: Polymers, option: str, text: str | None, scored: Part | None
    ) -> Part:
        question = self._question
        chosen = None if text is None else files.select(option, text)
        if not len(atoms := scored_atoms(polymers, chosen, option)):
            raise Refusal(f"{question.ref} has no chain of a protein or a nucleic acid")
        # The scored atoms are read too, so that the others are placed beside them in a periodic
        # box.
        both = Selection(atoms if scored is None else scored.atoms, atoms)
        reader = ChosenAtoms(files, both.atoms, both.fitted, question.whole)
        return Part(option, atoms, frame_of(reader, both, question.ref_frame or 0).measured)

    def _ligands(self, files: Files, polymers: Polymers) -> "ReferenceLigands":
        # Its imports would be a noticeable part of a small job.
        from quatjax._molecules.files.ligand_files import ReferenceLigands

        question = self._question
        ligands = ReferenceLigands(
            files, polymers, question.ref_frame or 0, question.whole, self._scratch
        )
        for name, text in question.ligands.items():
            ligands.add(f"{self._wording.option('ligand')} {name}".strip(), text, question.pocket)
        return ligands

    def _batches(self, paths: list[Path]) -> Iterator[_Batch]:
        """Models that follow each other with the same atoms are scored together."""
        batch: _Batch = []
        for path in progress(paths, len(paths), "files"):
            try:
                parts = open_frames(path, self._scratch, self._topology).parts()
            except (Refusal, OSError, ImportError) as error:
                if is_full_disk(error):
                    raise
                cause = f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error)
                self.rows.append(_Row(path, failure=cause))
                continue
            for part in parts:
                is_full = len(batch) >= min(_FILES_AT_ONCE, self._models_at_once)
                if batch and (is_full or not _has_same_atoms(part, batch[0][0])):
                    yield batch
                    # Its files' unpacked copies go with it.
                    batch.clear()
                models = range(part.first_frame, part.first_frame + len(part))
                rows = [
                    _Row(path, model, parts[-1].first_frame + len(parts[-1])) for model in models
                ]
                self.rows += rows
                batch.append((part, rows))
        if batch:
            yield batch

    def _files(self, parts: list[Reader], known: Reader) -> Files:
        if (topology := known.topology or self._topology) is None:
            raise Refusal(f"it does not name its atoms; give {self._wording.top}")
        return Files(parts, topology, self._origin(known).path, self._wording, is_one_run=False)

    def _beside(self, row: _Row) -> list:
        return self.ligands.beside(row.path, row.model, row.models_in_file) if self.ligands else []

    def _score(self, scorer: Scorer, known: Reader, batch: _Batch) -> None:
        files = self._files([part for part, _ in batch], known)
        reader = ChosenAtoms(files, scorer.atoms, scorer.fitted, self._question.whole)
        chunks = reader.chunks(range(len(files)), min(reader.chunk_size, self._models_at_once))
        chunks = progress(chunks, len(files), "models", len)
        rows = [row for _, rows in batch for row in rows]
        besides = (functools.partial(self._beside, row) for row in rows)
        for row, scores in zip(
            rows, (x for chunk in chunks for x in scorer.scores(chunk, besides))
        ):
            row.scores = scores

    def _score_apart_if_need_be(self, scorer: Scorer, known: Reader, batch: _Batch) -> None:
        try:
            self._score(scorer, known, batch)
        except Refusal as error:
            if len(batch) == 1:
                return _fail(batch, error)
            for one in batch:
                self._score_apart_if_need_be(scorer, known, [one])

    def _scorer(self, first: Reader) -> Scorer:
        files, question = self._files([first], first), self._question
        polymers, ligands = Polymers(files.need_topology("a comparison")), None
        if self.ligands:
            first_frame = positions_in(files, question.whole)
            ligands = self.ligands.scorer(question.each_copy, polymers, first_frame, question.match)
        return Scorer(self._reference, polymers, ligands, question.match)

    def run(self, paths: list[Path]) -> None:
        scorer, known = None, None
        for batch in self._batches(self.ligands.models_among(paths) if self.ligands else paths):
            first = batch[0][0]
            try:
                if scorer is None or known is None or not _has_same_atoms(first, known):
                    scorer, known = self._scorer(first), first
                self._score_apart_if_need_be(scorer, known, batch)
            except Refusal as error:
                _fail(batch, error)


def _notice_pairings(rows: list[_Row]) -> None:
    """Each note is given once, however many models it is true of."""
    models: dict[str, list[Path]] = {}
    for row in rows:
        for note in dict.fromkeys(row.scores.notes) if row.scores else ():
            models.setdefault(note, []).append(row.path)
    for note, (first, *others) in models.items():
        notify(f"in {first}{f' and {len(others):,} more' * bool(others)}, {note}")


def _table(rows: list[_Row], question: Question, copies: list[list[str]]) -> np.recarray:
    """`copies` names those of each ligand in the reference."""
    # Each model has a row for each of these. It gives the ligands to fill in, and a copy's number.
    shown = [(range(len(copies)), 0)]
    if question.each_copy:
        shown = [(range(i, i + 1), k) for i, names in enumerate(copies) for k in range(len(names))]
    found = Scores._make(zip(*(row.scores or _UNSCORED for row in rows)))
    columns = {
        "file": np.array([str(row.path) for row in rows]),
        "model": np.array([row.model for row in rows]),
        "residues": np.array(found.residues),
        "rmsd_angstrom": np.array(found.rmsd, float),
        **{x: np.array(getattr(found, x), float) for x in ("tm_score", "gdt_ts", "gdt_ha")},
        "chains": np.array(found.chains),
    }
    scores = [row.scores for row in rows]
    for index, name in enumerate(question.measure_columns):
        columns[name] = np.array([x.measures[index] if x else nan for x in scores], float)
    columns = {name: values.repeat(len(shown)) for name, values in columns.items()}
    for index, name in enumerate(question.ligand_columns):
        columns[name] = np.array(
            [
                x.ligands[index][k] if x and index in some else nan
                for x in scores
                for some, k in shown
            ]
        )
    if question.each_copy:
        columns["ligand"] = np.tile([name for names in copies for name in names], len(rows))
    columns["matrix"] = np.array(found.matrix, float).repeat(len(shown), 0)
    fields = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    return np.rec.fromarrays(list(columns.values()), np.dtype(fields))


def compare(
    models: Sequence[Path], question: Question, wording: Wording
) -> tuple[np.recarray, list[str]]:
    """Gives the table, and says why those models failed that have no scores."""
    if shared := set(question.measure_columns) & set(question.ligand_columns):
        raise Refusal(f"a measure and a ligand would share the column {min(shared)}; rename one")
    scratch = Scratch()
    try:
        comparison = _Comparison(question, scratch, wording)
        comparison.run(list(models))
    finally:
        scratch.close()
    if not (rows := comparison.rows):
        raise Refusal("the files hold only the reference's ligand, and no model")
    _notice_pairings(rows)
    failures = dict.fromkeys(row.failure for row in rows if row.failure)
    copies = [x.names for x in comparison.ligands.bound] if comparison.ligands else []
    return _table(rows, question, copies), list(failures)
