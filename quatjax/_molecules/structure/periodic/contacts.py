"""Finds atoms that are near each other across the box, in time linear in their number."""

import numpy as np

from quatjax._molecules.structure.periodic import boxes
from quatjax._system.extras import require

# In ångström. One atom of a chain stands for each cube of the grid.
_GRID, _CONTACT = 3.0, 9.0
# In a tight box an assembly also touches its own images. Such contacts are mostly smaller, and
# those that need no image at all count this many times more.
_PREFERENCE_IN_PLACE = 4


def _touching(xyz: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of near points, and the box vectors to add to the second of each."""
    fractions = xyz @ np.linalg.inv(box)
    cells = np.floor(fractions)
    fractions -= cells
    margin = _CONTACT / boxes.heights(box)
    near_the_cell = [
        np.flatnonzero((np.abs(fractions + image - 0.5) <= 0.5 + margin).all(1))
        for image in boxes.IMAGES
    ]
    images = boxes.IMAGES.repeat([len(points) for points in near_the_cell], 0)
    points = np.concatenate(near_the_cell)
    tree = require("scipy.spatial").KDTree((fractions[points] + images) @ box)
    pairs = tree.query_pairs(_CONTACT, output_type="ndarray")
    # The cell's own points come first, and each pair across a face is found from both sides.
    pairs = pairs[(pairs[:, 0] < len(xyz)) & (points[pairs[:, 0]] < points[pairs[:, 1]])]
    first, second = points[pairs].T
    return points[pairs], images[pairs[:, 1]] - cells[second] + cells[first]


def spanning_contacts(xyz: np.ndarray, chain: np.ndarray, box: np.ndarray) -> np.ndarray:
    """Pairs of rows of `xyz`, whose chains are whole: one for each join of a spanning forest."""
    cubes = np.column_stack([chain, np.floor(xyz / _GRID).astype(np.int64)])
    kept = np.sort(np.unique(cubes, axis=0, return_index=True)[1])
    pairs, shifts = _touching(xyz[kept], box)
    pairs = kept[pairs]
    apart = chain[pairs[:, 0]] != chain[pairs[:, 1]]
    pairs, shifts = pairs[apart], shifts[apart]
    lengths = np.linalg.norm(xyz[pairs[:, 1]] + shifts @ box - xyz[pairs[:, 0]], axis=1)
    order = np.argsort(lengths, kind="stable")
    # An interface is two chains and the image in which they meet. Its nearest pair stands for it.
    interfaces, nearest, sizes = np.unique(
        np.column_stack([chain[pairs], shifts.astype(np.int64)])[order],
        axis=0,
        return_index=True,
        return_counts=True,
    )
    sizes *= np.where(interfaces[:, 2:].any(1), 1, _PREFERENCE_IN_PLACE)
    chains, ends = np.unique(interfaces[:, :2], return_inverse=True)
    rustworkx = require("rustworkx")
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(range(len(chains)))
    graph.add_edges_from(list(zip(*ends.reshape(-1, 2).T.tolist(), range(len(sizes)))))
    forest = rustworkx.minimum_spanning_edges(graph, lambda interface: -float(sizes[interface]))
    return pairs[order][nearest[[interface for _, _, interface in forest]]]


def are_near(xyz: np.ndarray, chosen: np.ndarray, distance: float, box: np.ndarray) -> np.ndarray:
    """Which points are within `distance` of a `chosen` one, in any image if the box is periodic."""
    anchors = xyz[chosen]
    if boxes.are_periodic(box[None])[0]:
        xyz = xyz - np.floor(xyz @ np.linalg.inv(box)) @ box
        anchors = (xyz[chosen] + (boxes.IMAGES @ box)[:, None]).reshape(-1, 3)
    tree = require("scipy.spatial").KDTree(anchors)
    return np.isfinite(tree.query(xyz, distance_upper_bound=distance + 1e-6)[0])
