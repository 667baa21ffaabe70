"""Runs `quatjax compare`."""

import argparse
import collections
import os
from pathlib import Path

import numpy as np

from quatjax._molecules.cli import charts, output
from quatjax._molecules.files import comparison, moved_files
from quatjax._molecules.files.formats import open_topology
from quatjax._molecules.files.staging import Scratch
from quatjax._molecules.files.trajectory import Wording
from quatjax._molecules.structure.notices import Refusal
from quatjax._molecules.structure.selection import named
from quatjax._system.progress import progress

_USUAL_POCKET = 10.0


def _cells(table: np.recarray, name: str) -> list[object]:
    values, is_scored = table[name], table.residues > 0
    if name in ("file", "ligand"):
        return list(map(output.as_text, values))
    if name == "model":
        return ["" if model < 0 else model for model in values.tolist()]
    if name == "chains":
        return [output.as_text(x) if is_given else "" for x, is_given in zip(values, is_scored)]
    is_scored &= np.isfinite(values)
    return [x if is_given else "" for x, is_given in zip(values.round(6).tolist(), is_scored)]


def _names_in_folder(arguments: argparse.Namespace, models: list[Path]) -> dict[Path, str]:
    """Refuses before the work where one of them would replace an input."""
    distinct = list(dict.fromkeys(models))
    names = output.distinct_names([x.with_name(moved_files.name_of_copy(x)) for x in distinct], "_")
    taken = output.Taken(filter(None, (*models, arguments.ref, arguments.top)))
    for path in filter(None, (arguments.output, arguments.plot)):
        taken.claim(path)
    for name in names:
        taken.claim(arguments.superposed / name)
    return dict(zip(distinct, names))


def _write_models(
    arguments: argparse.Namespace, table: np.recarray, drafts: dict[Path, Path], scratch: Scratch
) -> list[str]:
    """Returns why some cannot be written."""
    topology = arguments.top and open_topology(arguments.top, scratch)
    rows: dict[str, dict[int, int]] = collections.defaultdict(dict)
    for row, (file, model) in enumerate(zip(table.file.tolist(), table.model.tolist())):
        rows[file][model] = row
    failures = []
    # A file that only holds a model's ligand has no row.
    drafts = {path: draft for path, draft in drafts.items() if str(path) in rows}
    for path, draft in progress(drafts.items(), len(drafts), "files"):
        matrices = table.matrix[list(rows[str(path)].values())]
        has_fit = np.isfinite(matrices).all((1, 2))
        try:
            if has_fit.all():
                whole = not arguments.no_whole
                moved_files.write_moved(draft, path, matrices, topology, whole, scratch)
            elif has_fit.any():
                raise Refusal("some of its models have no fit")
        except Refusal as error:
            draft.unlink(missing_ok=True)
            failures.append(f"{path} is not written to {arguments.superposed}: {error}")
    return failures


def _draw(path: Path, table: np.recarray, question: comparison.Question) -> None:
    files = list(dict.fromkeys(table.file.tolist()))
    name = dict(zip(files, output.distinct_names(list(map(Path, files)), "/")))
    several, table = set(table.file[table.model > 0].tolist()), table[table.residues > 0]
    names = [name[x.file] + f", model {x.model}" * (x.file in several) for x in table]
    if question.each_copy:
        names = [f"{model}: {copy}" for model, copy in zip(names, table.ligand)]
    measures, ligands = (
        {x.removesuffix("_rmsd_angstrom"): table[x] for x in columns}
        for columns in (question.measure_columns, question.ligand_columns)
    )
    shares = {"TM-score": table.tm_score, "GDT-TS": table.gdt_ts}
    charts.scores(path, names, shares, measures, ligands, f"Models against {question.ref.name}")


def run(
    arguments: argparse.Namespace, scratch: Scratch, drafts: output.Drafts
) -> tuple[charts.Draw, list[str]]:
    """Also returns why some models failed."""
    models = arguments.files
    names = _names_in_folder(arguments, models) if drafts.superposed else {}
    question = comparison.Question(
        arguments.ref,
        arguments.ref_frame,
        arguments.top,
        arguments.select,
        arguments.match,
        named.by_name("--measure", arguments.measure or (), lambda _: False),
        named.by_name("--ligand", arguments.ligand or (), os.path.isfile),
        _USUAL_POCKET if arguments.pocket is None else arguments.pocket,
        arguments.each_copy,
        not arguments.no_whole,
    )
    table, failures = comparison.compare(models, question, Wording())
    columns = [name for name in table.dtype.names or () if name != "matrix"]
    output.write_csv(drafts.table, ",".join(columns), zip(*(_cells(table, x) for x in columns)))
    if folder := drafts.superposed:
        files = {path: folder / name for path, name in names.items()}
        failures += _write_models(arguments, table, files, scratch)
    return lambda path: _draw(path, table, question), failures
