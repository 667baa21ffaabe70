"""Pairs noise with molecules, as equivariant flow matching does, and draws the paths' lengths.

A model learns to carry each cloud of noise to a molecule along straight lines. The shorter those
are, the less they cross, and the fewer steps the model needs to follow them.
"""

import matplotlib.pyplot as plt
import numpy as np
from rdkit import Chem
from rdkit.Chem import rdDistGeom
from scipy.optimize import linear_sum_assignment

import quatjax.numpy as qn

IBUPROFEN, BATCH = "CC(C)Cc1ccc(cc1)C(C)C(=O)O", 64


def conformers() -> np.ndarray:
    molecule = Chem.AddHs(Chem.MolFromSmiles(IBUPROFEN))
    rdDistGeom.EmbedMultipleConfs(molecule, BATCH, randomSeed=1)
    positions = np.array([conformer.GetPositions() for conformer in molecule.GetConformers()])
    return positions - positions.mean(1, keepdims=True)


def in_best_order(noise: np.ndarray, molecules: np.ndarray) -> np.ndarray:
    order = qn.assign(noise, molecules)
    return np.take_along_axis(noise, order[..., None], -2)


def main() -> dict[str, np.ndarray]:
    molecules = conformers()
    noise = molecules.std() * np.random.default_rng(0).normal(size=molecules.shape)
    noise -= noise.mean(1, keepdims=True)

    # Each cloud in its best order for each molecule, and then the best cloud for each molecule.
    ordered = in_best_order(noise[None], molecules[:, None])
    rows, columns = linear_sum_assignment(qn.rmsd(ordered, molecules[:, None], squared=True))
    starts = {
        "as drawn": noise,
        "turned": qn.superpose(noise, molecules),
        "reordered and turned": qn.superpose(ordered[rows, rows], molecules),
        "also paired across the batch": qn.superpose(ordered[rows, columns], molecules),
    }
    lengths = {name: qn.rmsd(start, molecules, fit=False) for name, start in starts.items()}
    for name, values in lengths.items():
        print(f"{name}: an atom travels {values.mean():.2f} Å")

    figure = plt.figure(figsize=(8, 5.4), layout="constrained")
    panels = figure.subplot_mosaic("ab;cc", height_ratios=(3, 2))
    axes = np.linalg.svd(molecules[0])[2][:2].T
    for ax, name in zip(panels.values(), ("as drawn", "also paired across the batch")):
        start, end = starts[name][0] @ axes, molecules[0] @ axes
        ax.plot(*np.stack([start, end]).transpose(2, 0, 1), color="0.6", linewidth=0.8)
        ax.plot(*start.T, "o", color="C1", markersize=3, label="noise")
        ax.plot(*end.T, "o", color="C0", markersize=5, label="ibuprofen")
        ax.set(title=name, aspect="equal", xlim=(-7, 7), ylim=(-7, 7), xticks=[], yticks=[])
    panels["b"].legend(frameon=False, loc="lower right")
    for row, values in enumerate(lengths.values(), 1):
        panels["c"].plot(values, row + np.linspace(-0.2, 0.2, BATCH), "C0.", markersize=3)
    panels["c"].set_yticks(range(1, 5), list(lengths))
    panels["c"].set(
        xlabel="root mean square length of the paths (Å)", xlim=(0, None), ylim=(4.6, 0.4)
    )
    figure.savefig("flow_matching.png", dpi=130)
    print("Saved flow_matching.png")
    return lengths


if __name__ == "__main__":
    main()
