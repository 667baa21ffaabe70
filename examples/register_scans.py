"""Registers two scans of a hilly field from putative matches, of which 96% are wrong."""

import matplotlib.pyplot as plt
import numpy as np

import quatjax as qj

NOISE = 0.05


def scan(rng: np.random.Generator, places: np.ndarray) -> np.ndarray:
    x, y = places.T
    heights = 2 * np.sin(x / 4) * np.cos(y / 3) + 0.01 * x * y
    return np.stack([x, y, heights], 1) + NOISE * rng.normal(size=(len(places), 3))


def main() -> float:
    rng = np.random.default_rng(0)
    # The scans overlap where x is between 10 and 20 m, and 60 of their matches are right.
    here, there = rng.uniform((0, 0), (20, 15), (2, 1500, 2))
    here[:60, 0] = rng.uniform(10, 20, 60)
    there[:, 0] += 10
    there[:60] = here[:60]
    target, in_place = scan(rng, here), scan(rng, there)
    turn = qj.numpy.nearest_rotation([[1.0, -1, 0], [1, 1, 0.2], [0, 0, 1]])
    mobile = in_place @ turn + [15, 25, 2]

    share, fit = qj.scores.consensus(mobile, target, cutoff=5 * NOISE)
    moved = fit.apply(mobile)
    error = float(qj.numpy.rmsd(moved, in_place, fit=False))
    plain = qj.numpy.rmsd(qj.numpy.superpose(mobile, target), in_place, fit=False)
    print(f"{share:.1%} of the matches agree. The scan lands within {error:.2f} m of its place.")
    print(f"A least-squares fit of all the matches would be {plain:.1f} m off.")

    agree = np.linalg.norm(moved - target, axis=1) <= 5 * NOISE
    figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), layout="constrained")
    for ax, points, title in zip(panels, (mobile, moved), ("as scanned", "registered")):
        ax.plot(*target[:, :2].T, ".", color="0.6", markersize=2, label="target")
        ax.plot(*points[:, :2].T, ".", markersize=2, label="mobile")
        ax.plot(*points[agree, :2].T, "o", color="C1", markersize=3, label="matches that agree")
        ax.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    figure.legend(
        *ax.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig("register_scans.png", dpi=130)
    print("Saved register_scans.png")
    return error


if __name__ == "__main__":
    main()
