"""The frames that --begin, --end and --stride choose."""

import argparse

import numpy as np

from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.notices import Refusal


def _frames_in_time(times: np.ndarray, begin: float | None, end: float | None) -> np.ndarray:
    if np.isnan(times).any():
        raise Refusal(
            f"--begin and --end need times, but frame {np.isnan(times).argmax()} has none"
        )
    # Files hold times in float32, so that 100 ps may be 100.000008.
    slack = 2e-7 * np.abs(times)
    begin, end = -np.inf if begin is None else begin, np.inf if end is None else end
    frames = np.flatnonzero((times + slack >= begin) & (times - slack <= end))
    if not len(frames):
        raise Refusal(
            f"no frame lies between --begin and --end; the times run from {times.min():g} to "
            f"{times.max():g} ps"
        )
    return frames


def chosen_frames(files: Files, arguments: argparse.Namespace) -> range | np.ndarray:
    if arguments.begin is None and arguments.end is None:
        return range(0, len(files), arguments.stride)
    return _frames_in_time(files.times, arguments.begin, arguments.end)[:: arguments.stride]
