"""Our aligner against Biopython's, where a gap costs the same everywhere."""

import numpy as np
from Bio import Align

from quatjax._molecules.structure.matching import alignment


def test_the_score_is_the_best_and_the_pairs_earn_it(rng):
    blosum = Align.substitution_matrices.load("BLOSUM62")
    peer = Align.PairwiseAligner(substitution_matrix=blosum)
    peer.open_gap_score, peer.extend_gap_score, peer.end_gap_score = -12, -1, 0
    for _ in range(40):
        letters = rng.choice(list("ACDEFGHIKLMNPQRSTVWY"), 60)
        ours, theirs = ("".join(letters[rng.random(20).repeat(3) < 0.8]) for _ in range(2))
        scores = alignment.substitution_scores()[alignment.codes(ours)][:, alignment.codes(theirs)]
        gaps = (alignment.gap_costs(*np.zeros((2, len(x)), bool)) for x in (ours, theirs))
        places, score = alignment.align(scores, *gaps)
        assert score == alignment.UNIT * peer.score(ours, theirs)
        # At each end, only the longer overhang is free.
        ends = min(places[:, 0]), min(np.array(scores.shape) - 1 - places[:, -1])
        lengths = np.append(np.diff(places) - 1, ends)
        assert scores[*places].sum() - alignment.UNIT * (11 + lengths[lengths > 0]).sum() == score
