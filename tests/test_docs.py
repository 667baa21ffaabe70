"""Every example in a docstring or a page runs, and the API reference is whole."""

import contextlib
import doctest
import importlib
import io
import pkgutil
import re
import shlex
import types
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import quatjax as qj
from quatjax._molecules.cli.main import main

ROOT = Path(__file__).parents[1]
MODULES = [
    m.name for m in pkgutil.walk_packages(qj.__path__, "quatjax.") if "._native" not in m.name
]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def public_members(kind):
    return {"": kind} | {name: x for name, x in vars(kind).items() if not name.startswith("_")}


def test_docstrings():
    modules = (importlib.import_module(name) for name in MODULES if name != "quatjax.__main__")
    # The class gives its public name as its module, and so doctest would pass it over.
    members = types.ModuleType("quatjax")
    members.__test__ = {name: x.__doc__ for name, x in public_members(qj.Alignment).items()}
    names = {"qj": qj, "np": np, "jax": jax}
    # A rounded float32 can print as 0.38300002.
    with np.printoptions(precision=4):
        results = [doctest.testmod(module, extraglobs=names) for module in modules]
        results.append(doctest.testmod(members, extraglobs=names))
    assert sum(result.attempted for result in results) > 50
    assert not any(result.failed for result in results)


BLOCK = re.compile(r"^```(python|console|text)\n(.*?)^```", re.S | re.M)
NUMBER = re.compile(r"(-?\d+\.\d*)")


def printed_by(kind, code, names):
    with io.StringIO() as out, contextlib.redirect_stdout(out), contextlib.redirect_stderr(out):
        if kind == "console":
            assert main(shlex.split(code.partition("\n")[0].removeprefix("$ quatjax"))) == 0
        else:
            # MDAnalysis warns of every column that a PDB file lacks.
            with warnings.catch_warnings(action="ignore"):
                exec(code, names)
        return out.getvalue()


def assert_shows(shown, printed):
    """A last line of dots stands for the rest. The last digits may differ between machines."""
    if shown.endswith("...\n"):
        shown = shown.removesuffix("...\n")
        printed = "".join(printed.splitlines(True)[: shown.count("\n")])
    shown, printed = NUMBER.split(shown), NUMBER.split(printed)
    assert [x.split() for x in printed[::2]] == [x.split() for x in shown[::2]]
    assert list(map(float, printed[1::2])) == pytest.approx(
        list(map(float, shown[1::2])), abs=0.011
    )


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    text, names, printed = page.read_text("utf-8"), {}, ""
    for kind, code in BLOCK.findall(text):
        if kind != "text":
            printed = printed_by(kind, code, names)
        if kind != "python":
            assert_shows(code if kind == "text" else code.partition("\n")[2], printed)
    for link in re.findall(r"\]\(([^):#]+)(?:#[\w.-]+)?\)", text):
        assert (page.parent / link).exists(), link


def test_the_files_that_the_pages_name_exist():
    for page in ("method.md", "architecture.md"):
        for name in re.findall(
            r"`((?:_|\.\./)\w+/[\w/]+\.\w+)`", (ROOT / "docs" / page).read_text()
        ):
            assert (ROOT / "quatjax" / name).exists() or "NAME" in name, name


def test_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: quatjax\.(\w+)", (ROOT / "docs/api.md").read_text(), re.M))
    modules = {module.name for module in pkgutil.iter_modules(qj.__path__)}
    assert listed == {name for name in {*qj.__all__, *modules} if not name.startswith("_")}
