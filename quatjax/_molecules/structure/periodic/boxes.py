"""Periodic boxes, each `(3, 3)` with a vector in each row, and nearest images in them."""

import itertools

import numpy as np

from quatjax._molecules import native
from quatjax._system.threads import thread_count

# Structure files without a crystal carry a 1 Å cube.
_SMALLEST_BOX = 5.0
# The cell itself, and then its neighbours.
IMAGES = np.array(list(itertools.product((0, -1, 1), repeat=3)), np.float32)


@np.errstate(all="ignore")
def from_lengths_and_angles(lengths: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """Builds boxes with the first vector along x and the second in the xy plane.

    Zeros stand for no box.
    """
    degrees = np.asarray(degrees, np.float64)
    bc, ac, ab = np.where(degrees == 90, 0, np.cos(np.radians(degrees))).T
    sine, zero = np.sqrt(1 - ab * ab), np.zeros_like(ab)
    skew = (bc - ac * ab) / sine
    axes = [[zero + 1, zero, zero], [ab, sine, zero], [ac, skew, np.sqrt(1 - ac**2 - skew**2)]]
    boxes = np.asarray(lengths)[..., None] * np.transpose(axes, (2, 0, 1))
    return np.where((degrees.all(1) & np.any(lengths, 1))[:, None, None], boxes, 0)


@np.errstate(all="ignore")
def lengths_and_angles(boxes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.linalg.norm(boxes, axis=-1)
    axes = boxes / lengths[..., None]
    return lengths, np.degrees(np.arccos((axes[:, [1, 0, 0]] * axes[:, [2, 2, 1]]).sum(-1)))


def are_periodic(boxes: np.ndarray) -> np.ndarray:
    volumes = np.einsum("fi,fi->f", boxes[:, 0], np.cross(boxes[:, 1], boxes[:, 2]))
    return (np.einsum("fij,fij->if", boxes, boxes).min(0) >= _SMALLEST_BOX**2) & (volumes != 0)


def heights(box: np.ndarray) -> np.ndarray:
    """Gives the distances between opposite faces."""
    return 1 / np.linalg.norm(np.linalg.inv(box), axis=-2)


def _shortest_in_numpy(vectors: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    in_cell = vectors - np.rint(vectors @ np.linalg.inv(boxes)) @ boxes
    # In a skewed box rounding is sure only within the sphere that the box holds.
    frame, link = np.nonzero(2 * np.linalg.norm(in_cell, axis=-1) > heights(boxes).min(-1)[:, None])
    images = in_cell[frame, link, None] + (IMAGES @ boxes)[frame]
    in_cell[frame, link] = images[np.arange(len(frame)), (images**2).sum(-1).argmin(-1)]
    return in_cell


def _follow_links_in_numpy(xyz: np.ndarray, boxes: np.ndarray, links: np.ndarray) -> None:
    points, parents = links.T
    vectors = xyz[:, points] - xyz[:, parents]
    shifts = np.zeros_like(xyz)
    shifts[:, points] = _shortest_in_numpy(vectors, boxes) - vectors
    if not shifts.any():
        return
    # Each round doubles the number of ancestors whose shifts a point has taken in.
    ancestors = np.arange(xyz.shape[1])
    ancestors[points] = parents
    while (ancestors != ancestors[ancestors]).any():
        shifts, ancestors = shifts + shifts[:, ancestors], ancestors[ancestors]
    xyz += shifts


def follow_links(xyz: np.ndarray, boxes: np.ndarray, links: np.ndarray) -> None:
    """Moves each point of `(frames, M, 3)` to the image nearest its parent, in place.

    `links` are pairs of a point and its parent, and list every parent before its children.
    """
    periodic, compiled = are_periodic(boxes), native.module()
    if compiled is not None:
        compiled.follow_links(xyz, boxes, periodic, links, thread_count())
    elif periodic.any():
        moved = xyz[periodic]
        _follow_links_in_numpy(moved, boxes[periodic], links)
        xyz[periodic] = moved


def shortest_images(vectors: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Finds the shortest periodic images of `(frames, M, 3)` vectors."""
    count = vectors.shape[1]
    points = np.zeros((len(vectors), count + 1, 3), np.float32)
    points[:, :count] = vectors
    links = np.stack([np.arange(count), np.full(count, count)], 1)
    follow_links(points, np.ascontiguousarray(boxes, np.float32), links)
    return points[:, :count]
