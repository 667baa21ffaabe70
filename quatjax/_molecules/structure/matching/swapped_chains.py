"""Warns where identical chains, which are paired by their labels, fit far better in another way."""

import collections
from collections.abc import Iterable, Iterator

import numpy as np

import quatjax.numpy as qn
from quatjax._molecules.structure.exchanges import best_partners, in_blocks
from quatjax._molecules.structure.notices import notify
from quatjax._molecules.structure.topology import Topology

# Another pairing is far better if it leaves this share of the RMSD, and gains so many ångström.
_SHARE, _GAIN = 0.6, 2.0
# The search is made for the worst frames of each chunk, and for so many chains in all.
_WORST_FRAMES, _MOST_CHAINS = 20, 400
# A few dozen atoms tell where a chain lies.
_POINTS_OF_A_CHAIN = 40


def _identical_chains(topology: Topology, atoms: np.ndarray) -> list[np.ndarray]:
    """For each molecule, the places `(copies, length)` of its chains among `atoms`."""
    chains = topology.chain_index[atoms]
    if chains.min() == chains.max():
        return []
    molecules = collections.defaultdict(list)
    for chain in np.unique(chains[topology.is_polymer[atoms]]):
        members = np.flatnonzero((chains == chain) & topology.is_polymer[atoms])
        labels = (
            topology.name[atoms[members]].tobytes(),
            topology.residue_name[atoms[members]].tobytes(),
        )
        molecules[labels].append(members)
    has_copies = any(len(copies) > 1 for copies in molecules.values())
    return list(map(np.array, molecules.values())) if has_copies else []


def _by_label_and_best(
    frame: np.ndarray, target: np.ndarray, places: list[np.ndarray], fit: bool
) -> tuple[float, float]:
    step = max(1, max(members.shape[1] for members in places) // _POINTS_OF_A_CHAIN)
    blocks, kinds = in_blocks([members[:, ::step] for members in places])
    partners = best_partners(frame[blocks], target[blocks], kinds, 1.0 * (blocks >= 0), fit)
    chains = [chain for members in places for chain in members]
    atoms, best = np.concatenate(chains), np.concatenate([chains[i] for i in partners])
    by_label, least = (float(qn.rmsd(frame[x], target[atoms], fit=fit)) for x in (atoms, best))
    return by_label, least


def watched(
    chunks: Iterable[np.ndarray],
    numbers: range | np.ndarray,
    topology: Topology,
    atoms: np.ndarray,
    target: np.ndarray,
    fit: bool,
) -> Iterator[np.ndarray]:
    """Passes on `chunks`, whose frames have these `numbers` and start with `atoms`."""
    places, start = _identical_chains(topology, atoms), 0
    searches = max(2, _MOST_CHAINS // sum(map(len, places))) if places else 0
    for chunk in chunks:
        values = qn.rmsd(chunk[:, : len(atoms)], target, fit=fit) if searches else np.zeros(0)
        for frame in np.argsort(-values)[:_WORST_FRAMES]:
            if not searches or values[frame] < _GAIN:
                break
            by_label, best = _by_label_and_best(chunk[frame], target, places, fit)
            searches -= 1
            if best < min(_SHARE * by_label, by_label - _GAIN):
                notify(
                    f"identical chains are paired by their labels, which gives {by_label:.1f} Å "
                    f"for frame {numbers[start + frame]}; another pairing gives {best:.1f} Å, and "
                    "--symmetry uses the best"
                )
                searches = 0
        start += len(chunk)
        yield chunk
