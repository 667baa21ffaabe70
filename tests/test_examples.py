"""The examples and notebooks run, and give the figures that the docs quote."""

import importlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def example(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(EXAMPLES)
    monkeypatch.chdir(tmp_path)
    return importlib.import_module


def test_align_trajectory(example, capsys):
    example("align_trajectory").main()
    printed = capsys.readouterr().out
    assert "0.42343 Å" in printed
    assert "6.81443 Å" in printed
    assert Path("align_trajectory.png").stat().st_size > 10_000


def test_cluster_opening(example, capsys):
    example("cluster_opening").main()
    assert "98 frames fall into 4 clusters" in capsys.readouterr().out
    assert Path("cluster_opening.png").stat().st_size > 10_000


def test_distinct_conformers(example):
    apparent, distinct = example("distinct_conformers").main()
    assert 2 <= distinct < apparent / 2


def test_flow_matching(example):
    means = [values.mean() for values in example("flow_matching").main().values()]
    assert means == sorted(means, reverse=True) and means[-1] < means[0] / 2
    assert Path("flow_matching.png").stat().st_size > 10_000


def test_residue_frames(example, capsys):
    example("residue_frames").main()
    assert "fit by points: points 6.814 Å" in capsys.readouterr().out
    assert Path("residue_frames.png").stat().st_size > 10_000


def test_export_restraint(example):
    assert example("export_restraint").main() < 1e-4


def test_rank_models(example):
    assert example("rank_models").main().tolist() == list(range(8, -1, -1))
    assert Path("rank_models.png").stat().st_size > 10_000


def test_register_scans(example):
    assert example("register_scans").main() < 0.1
    assert Path("register_scans.png").stat().st_size > 10_000


def test_paper_figures(example):
    module = example("paper_figures")
    differences, lowest = module.main()
    # The paper's noise is unknown, and scales all three alike.
    ratios = [differences[pair] / published for pair, published in module.PUBLISHED.items()]
    assert ratios == pytest.approx([ratios[0]] * 3, rel=0.05)
    assert 0.5 < ratios[0] < 2
    assert lowest == pytest.approx(0.497, abs=0.02)


@pytest.mark.parametrize("name", ["train_fragments", "train_rotation", "train_torch"])
@pytest.mark.exhaustive(name=["train_fragments", "train_rotation"])
def test_training_learns(example, name):
    # Optax itself mixes types.
    with jax.numpy_dtype_promotion("standard"):
        before, after = example(name).main(steps=300)
    assert after < before / 4


@pytest.mark.exhaustive
def test_training_on_ragged_batches_with_frames(example):
    before, after = example("train_ragged").main(steps=150)
    assert after.positions < before.positions / 2 and after.frames < before.frames / 2


@pytest.mark.parametrize("name", ["tour", "vmap_experiments"])
@pytest.mark.exhaustive(name="vmap_experiments")
def test_notebooks(name):
    environment = {k: v for k, v in os.environ.items() if k != "MPLBACKEND"}
    command = [sys.executable, "-c", "from nbclient.cli import main; main()", f"{name}.ipynb"]
    subprocess.run(command, cwd=EXAMPLES, env=environment, check=True)
