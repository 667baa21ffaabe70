"""Warns where identical chains, which are paired by their labels, fit far better in another way."""

from collections.abc import Iterable, Iterator

import numpy as np

from quatjax._molecules.cli.atoms import Atoms, Part
from quatjax._molecules.structure.measures import Fit, Measure, Measurement, Target
from quatjax._molecules.structure.notices import Refusal, notify, unnoticed
from quatjax._system.concurrency import cached_property

# Two RMSDs differ much if one is below this share of the other, and so many ångström below it.
_SHARE, _GAIN = 0.6, 2.0
# The search is made for the worst frames of each chunk, and for so many atoms in all.
_WORST_FRAMES, _MOST_ATOMS = 20, 200_000


class Watch:
    def __init__(self, atoms: Atoms, fit: Fit, remedy: str) -> None:
        self._atoms, self._remedy = atoms, remedy
        fitted, is_compared = atoms.selection.fitted, atoms.compares_measured
        target, there, _ = atoms.reference()
        self._parts = atoms.parts if is_compared else [Part("", slice(None))]
        self._targets = Target(target, there if is_compared else target)
        # Other atoms that are read, such as those to write, are left out.
        self._compared = slice(None if is_compared else len(fitted))
        measures = [Measure(part.places, None, None) for part in self._parts]
        self._by_label = Measurement(fit, None, measures, False)
        self._searches = max(2, _MOST_ATOMS // len(fitted))

    @cached_property
    def _best(self) -> Measurement:
        try:
            with unnoticed():
                return self._by_label._replace(maps=self._atoms.chain_maps())
        except Refusal:
            # What stops the search must not stop a job that did not ask for it.
            return self._by_label

    def _search(self, numbers: np.ndarray) -> None:
        if self._best.maps is None:
            self._searches = 0
            return
        with unnoticed():
            frames = self._atoms.reader_for(self._best.maps).read(numbers)
        by_label, best = (x.columns(frames, self._targets) for x in (self._by_label, self._best))
        low, high = np.minimum(by_label, best), np.maximum(by_label, best)
        self._searches -= len(numbers)
        if (differs := low < np.minimum(_SHARE * high, high - _GAIN)).any():
            part, row = np.unravel_index(np.argmax(high * differs), differs.shape)
            name, frame = self._parts[part].name, f"frame {numbers[row]}"
            notify(
                f"identical chains are paired by their labels, which gives "
                f"{by_label[part, row]:.1f} Å for {f'{name} in {frame}' if name else frame}; "
                f"another pairing gives {best[part, row]:.1f} Å{self._remedy}"
            )
            self._searches = 0

    def passing(
        self, chunks: Iterable[np.ndarray], numbers: range | np.ndarray
    ) -> Iterator[np.ndarray]:
        """Passes on the chunks, whose frames have these `numbers`."""
        start = 0
        for chunk in chunks:
            if self._searches > 0:
                values = self._by_label.worst(chunk[:, self._compared], self._targets)
                worst = np.argsort(-values)[: min(_WORST_FRAMES, self._searches)]
                if len(worst := np.sort(worst[values[worst] >= _GAIN])):
                    self._search(np.array([numbers[start + row] for row in worst]))
            start += len(chunk)
            yield chunk
