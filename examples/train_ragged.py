"""Trains a PyTorch network to place the residues of fragments, given their backbone angles.

Fragments of 4 to 12 residues are packed into one array, as in a graph network. The loss fits each
by its C-alpha atoms, and counts what is left of both the positions and the residue frames. It runs
under checkpointing. The last 15 frames of the trajectory are held out.
"""

from typing import NamedTuple

import torch
from adenylate_kinase import positions
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

import quatjax.torch as qt

SHORTEST, LONGEST = 4, 12


class Fragments(NamedTuple):
    steps: Tensor  # (M, 12): the motion from the residue before, in that residue's own frame
    points: Tensor  # (M, 3)
    frames: Tensor  # (M, 3, 3)
    ids: Tensor  # (M,): the fragment of each residue
    places: Tensor  # (M,): its place in that fragment
    total: int


class Errors(NamedTuple):
    positions: float  # in ångström
    frames: float  # in degrees


def residue_frames(n: Tensor, ca: Tensor, c: Tensor) -> Tensor:
    normal = torch.linalg.cross(c - ca, n - ca)
    axes = c - ca, torch.linalg.cross(normal, c - ca), normal
    return nn.functional.normalize(torch.stack(axes, -1), dim=-2)


def fragments(points: Tensor, frames: Tensor, count: int) -> Fragments:
    lengths = torch.randint(SHORTEST, LONGEST + 1, (count, 1))
    ids, places = (torch.arange(LONGEST) < lengths).nonzero().T
    time = torch.randint(len(points), (count,))[ids]
    residue = torch.randint(1, points.shape[1] - LONGEST, (count,))[ids] + places
    this, last = (time, residue), (time, residue - 1)
    step = torch.cat([frames[this], (points[this] - points[last])[..., None] / 3.8], -1)
    return Fragments(
        (frames[last].mT @ step).flatten(1), points[this], frames[this], ids, places, count
    )


class Builder(nn.Module):
    """Walks along each fragment, and gives every residue a position and a frame."""

    def __init__(self) -> None:
        super().__init__()
        self.walk, self.read = nn.GRU(12, 128), nn.Linear(128, 12)

    def forward(self, batch: Fragments) -> tuple[Tensor, Tensor]:
        steps = torch.zeros(LONGEST, batch.total, 12)
        steps[batch.places, batch.ids] = batch.steps
        output = self.read(self.walk(steps)[0])
        points = 3.8 * output[..., :3].cumsum(0)[batch.places, batch.ids]
        matrices = output[batch.places, batch.ids, 3:].unflatten(-1, (3, 3))
        return points, qt.nearest_rotation(matrices)


def errors(model: Builder, batch: Fragments) -> tuple[Tensor, Tensor]:
    points, frames = model(batch)
    fit = qt.align(points, batch.points, segment_ids=batch.ids, num_segments=batch.total)
    turned = fit.rotation[batch.ids] @ frames
    angles = qt.rmsd(turned[:, None], batch.frames[:, None], "qfa", fit=False)
    return fit.rmsd.mean(), angles.mean()


def main(steps: int = 1500) -> tuple[Errors, Errors]:
    torch.manual_seed(0)
    n, ca, c = (torch.from_numpy(positions(name)) for name in ("N", "CA", "C"))
    frames, model = residue_frames(n, ca, c), Builder()
    held_out = fragments(ca[-15:], frames[-15:], 1000)
    optimiser = torch.optim.Adam(model.parameters(), 1e-2)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)

    @torch.no_grad()
    def report(when: str) -> Errors:
        rmsd, angle = errors(model, held_out)
        print(f"Held-out error {when}: positions {rmsd:.2f} Å, frames {angle.rad2deg():.0f}°")
        return Errors(rmsd.item(), angle.rad2deg().item())

    before = report("before training")
    for _ in range(steps):
        optimiser.zero_grad()
        batch = fragments(ca[:-15], frames[:-15], 64)
        rmsd, angle = checkpoint(errors, model, batch, use_reentrant=False)
        (rmsd + 2 * angle).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1)
        optimiser.step()
        schedule.step()
    return before, report(f"after {steps} steps")


if __name__ == "__main__":
    main()
