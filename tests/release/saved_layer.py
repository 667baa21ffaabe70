"""A layer whose records name our operators, and its input.

layer3.pt and layer3.pt2 hold its trace and its export in format version 3.
"""

import torch

import quatjax.torch as qt


class Layer(torch.nn.Module):
    def forward(self, x, y, p, q):
        ragged = {"segment_ids": (y[0, :, 0] > 0).long(), "num_segments": 2}
        measures = "matrix", "chord", "geodesic", "median"
        return (
            qt.superpose(x, y, scale=True),
            qt.align(x, y).apply(y),
            qt.rmsd(x, y, fit=False),
            qt.superpose(x[0], y[0], **ragged),
            qt.nearest_rotation(x[:, :3]),
            qt.rmsd(p, q, "qfa", fit=False),
            *(qt.align(p, q, "qfa", measure=measure).rotation for measure in measures),
        )


def arguments(seed):
    generator = torch.Generator().manual_seed(seed)
    x, y, p, q = (torch.randn(2, 12, size, generator=generator) for size in (3, 3, 4, 4))
    return x, y, p, p + 0.2 * q
