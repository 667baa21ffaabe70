"""Exports an RMSD restraint, and checks its forces in a process that cannot import quatjax.

The TorchScript file is what the PyTorch plugins of OpenMM and PLUMED load.
"""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import torch
from MDAnalysisTests.datafiles import DCD, PSF
from torch import Tensor

import quatjax as qj
import quatjax.torch as qt

STIFFNESS = 10.0  # kcal / (mol Å²)
ELSEWHERE = """
import sys
sys.modules["quatjax"] = None
import numpy as np, torch
restraint = torch.jit.load(sys.argv[1] + "/restraint.pt")
positions = torch.tensor(np.load(sys.argv[1] + "/positions.npy"), requires_grad=True)
restraint(positions).backward()
np.save(sys.argv[1] + "/forces.npy", -positions.grad.numpy())
"""


class Restraint(torch.nn.Module):
    def __init__(self, reference: np.ndarray) -> None:
        super().__init__()
        self.reference = torch.nn.Buffer(torch.tensor(reference))

    def forward(self, positions: Tensor) -> Tensor:
        # The square is smooth at the reference itself, where a simulation often starts.
        return 0.5 * STIFFNESS * qt.rmsd(positions, self.reference, squared=True)


def main() -> float:
    with qj.io.open_trajectory(DCD, PSF, select="name CA") as run:
        closed, opened = run[0], run[-1]
    with tempfile.TemporaryDirectory() as folder:
        # PyTorch has deprecated TorchScript, and the plugins still need it.
        with qt.portable(), warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            traced = torch.jit.trace(Restraint(closed), torch.tensor(closed))
            traced.save(f"{folder}/restraint.pt")
        np.save(Path(folder, "positions.npy"), opened)
        subprocess.run([sys.executable, "-W", "ignore", "-c", ELSEWHERE, folder], check=True)
        forces = np.load(Path(folder, "forces.npy"))
    # The best fit is stationary, so each atom is pulled straight towards its fitted partner.
    expected = STIFFNESS * (qj.numpy.superpose(closed, opened) - opened) / len(opened)
    error = float(np.abs(forces - expected).max() / np.abs(expected).max())
    print(f"Without quatjax, the forces on {len(forces)} atoms are right to {error:.0e}.")
    return error


if __name__ == "__main__":
    main()
