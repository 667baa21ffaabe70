"""Fits the opening of adenylate kinase, and clusters it into stages.

It uses a GPU if JAX has one.
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from adenylate_kinase import positions

import quatjax as qj

CUTOFF = 1.5


def main() -> None:
    frames = jax.device_put(positions("CA"))
    fitted = qj.superpose(frames, frames[0])
    clusters = qj.cluster.gromos(fitted, CUTOFF)
    # The frames stay on their device, and only these few numbers for each come back.
    (labels, centers, rmsd), opening = jax.device_get((clusters, qj.rmsd(fitted, fitted[0])))
    print(f"The frames are on: {frames.device.device_kind}.")
    print(f"{len(frames)} frames fall into {len(centers)} clusters at {CUTOFF} Å.")

    figure, ax = plt.subplots(figsize=(7, 4), layout="constrained")
    for label in np.argsort(centers):
        members = np.flatnonzero(labels == label)
        print(
            f"Cluster {label}: {len(members)} frames from {members[0]} to {members[-1]}, "
            f"within {rmsd[members].max():.2f} Å of frame {centers[label]}"
        )
        ax.plot(members, opening[members], ".", label=f"cluster {label}")
    ax.plot(centers, opening[centers], "ko", fillstyle="none", markersize=10, label="centres")
    ax.set(xlabel="frame", ylabel="RMSD to frame 0 (Å)", title="Stages of the opening")
    ax.legend()
    figure.savefig("cluster_opening.png", dpi=150)
    print("Saved cluster_opening.png")


if __name__ == "__main__":
    main()
