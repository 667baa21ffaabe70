"""The private names of other libraries that we rely on. Each stands in one compat module."""

import ast
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

SOURCE = Path(__file__).parents[2] / "quatjax"
PRIVATE = re.compile(r"\b(?:torch|jax|jaxlib|mdtraj)(?:\.\w+)*\._[A-Za-z]\w*(?:\.\w+)*")


def resolve(name):
    parts = name.split(".")
    found = importlib.import_module(parts[0])
    for depth, part in enumerate(parts[1:], 2):
        if not hasattr(found, part):
            importlib.import_module(".".join(parts[:depth]))
        found = getattr(found, part)


def test_private_names_stand_only_in_compat_modules():
    for path in SOURCE.rglob("*.py"):
        text = re.sub(r"_(backends|libraries)\.(torch|jax)\.", "", path.read_text())
        assert path.name == "compat.py" or not PRIVATE.findall(text), path


@pytest.mark.parametrize("library", ["jax", "torch"])
def test_the_private_names_are_still_there(library):
    path = SOURCE / "_libraries" / library / "compat.py"
    names = set(PRIVATE.findall(path.read_text()))
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(library):
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
    assert names
    for name in names:
        try:
            resolve(name)
        except (AttributeError, ImportError):
            pytest.fail(f"{name} has moved in this version of {library}; mend {path.name}")


def test_the_tables_of_mdtraj_are_still_there():
    from quatjax._molecules.structure import compat

    try:
        tables = compat.name_tables()
    except AttributeError as error:
        pytest.fail(f"{error} in this version of mdtraj; mend _molecules/structure/compat.py")
    assert "HOH" in tables.water and tables.residues["HSD"] == "HIS"


WITHOUT_JAX = """
import sys, numpy as np, quatjax.numpy as qn
rng = np.random.default_rng(0)
x, p, pairs = rng.normal(size=(9, 3)), rng.normal(size=(9, 4)), rng.normal(size=(9, 2, 4))
for measure in ("matrix", "chord", "geodesic", "median"):
    assert qn.align(p, -p, "qfa", measure=measure).rmsd < 1e-7
    assert qn.mean_rotation(p[[0, 0]], measure=measure).rmsd < 1e-7
assert qn.rmsd(pairs, pairs, "qfa4d") < 1e-7
assert np.allclose(qn.superpose((x + 1, p), (x, p), "combined")[0], x)
assert "jax" not in sys.modules
"""


def test_frames_in_numpy_never_import_jax():
    subprocess.run([sys.executable, "-c", WITHOUT_JAX], check=True)
