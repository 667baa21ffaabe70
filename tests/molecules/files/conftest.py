import numpy as np
import pytest

from quatjax._molecules import native
from tests import files


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["native", "no-compiler"])
def either_build(request, monkeypatch):
    if request.param != "native":
        monkeypatch.setattr("quatjax._backends.native.library.builds", lambda: None)
        monkeypatch.setattr(native, "module", lambda: None)


@pytest.fixture
def chain(rng):
    """Five frames of twelve beads, whose topology is top.pdb."""
    steps = rng.normal(size=(12, 3))
    shape = (3.8 * steps / np.linalg.norm(steps, axis=1, keepdims=True)).cumsum(0)
    frames = np.float32(shape - shape.mean(0) + 0.1 * rng.normal(size=(5, 12, 3)))
    files.pdb("top.pdb", files.alpha_carbons(12), frames[0])
    return frames
