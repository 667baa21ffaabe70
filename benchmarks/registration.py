"""`consensus` beside Open3D's RANSAC on correspondences."""

import functools
from collections.abc import Iterator

import numpy as np
import open3d

import quatjax as qj
from benchmarks.harness import RACE_HEADER, Table, once, race, timed
from benchmarks.workloads import rotations

_TRIALS, _PAIRS, _RIGHT, _CUTOFF = 100, 1000, 50, 0.03
_LEAST_SUCCESSES = 99


def _by_open3d(mobile: np.ndarray, target: np.ndarray, confidence: float) -> np.ndarray:
    """With its check of the edges' lengths, which prunes triples as ours does."""
    steps, vectors = open3d.pipelines.registration, open3d.utility
    source, goal = (open3d.geometry.PointCloud(vectors.Vector3dVector(x)) for x in (mobile, target))
    pairs = vectors.Vector2iVector(np.arange(_PAIRS, dtype=np.int32)[:, None].repeat(2, 1))
    checks = [
        steps.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        steps.CorrespondenceCheckerBasedOnDistance(_CUTOFF),
    ]
    found = steps.registration_ransac_based_on_correspondence(
        source,
        goal,
        pairs,
        _CUTOFF,
        checkers=checks,
        criteria=steps.RANSACConvergenceCriteria(1_000_000, confidence),
    )
    return np.asarray(found.transformation)[:3, :3]


def tables() -> Iterator[Table]:
    rng = np.random.default_rng(0)
    mobile, target = rng.random((2, _TRIALS, _PAIRS, 3))
    turns = rotations(rng, _TRIALS)
    target[:, :_RIGHT] = mobile[:, :_RIGHT] + _CUTOFF / 3 * rng.normal(size=(_TRIALS, _RIGHT, 3))
    target = target @ turns.mT
    open3d.utility.random.seed(0)

    def successes(found: list[np.ndarray]) -> int:
        return int((np.abs(found - turns).max((1, 2)) < 0.15).sum())

    def ours() -> list[np.ndarray]:
        return [qj.scores.consensus(*pair, _CUTOFF).fit.rotation for pair in zip(mobile, target)]

    def by_open3d(confidence: float) -> list[np.ndarray]:
        return [_by_open3d(*pair, confidence) for pair in zip(mobile, target)]

    for confidence in (0.9, 0.99, 0.999, 0.9999):
        theirs, found = once(functools.partial(by_open3d, confidence))
        if successes(found) >= _LEAST_SUCCESSES:
            break
    assert successes(ours()) >= _LEAST_SUCCESSES
    (seconds,) = timed(ours, repeats=3)
    yield Table(
        "Mostly wrong pairs",
        f"One call for each of {_TRIALS} scenes. Open3D gets the least confidence, {confidence}, "
        f"at which it finds the motion in {_LEAST_SUCCESSES} of them; it found {successes(found)}, "
        f"and quatjax {successes(ours())}.",
        RACE_HEADER,
        [
            race(
                "`consensus`, 1,000 pairs, 95% wrong",
                "Open3D's RANSAC",
                seconds / _TRIALS,
                theirs / _TRIALS,
                5,
            )
        ],
    )
