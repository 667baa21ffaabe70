"""Finds the frames that --begin, --end and --stride choose."""

import argparse

import numpy as np

from quatjax._molecules.files.trajectory import Files
from quatjax._molecules.structure.notices import Refusal, listed, notify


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


def _notice_unused_replicas(files: Files, frames: np.ndarray, options: str) -> None:
    """It is usual to skip the early parts of a run, but not a whole replica."""
    first = files.first_of_each_replica
    counts = np.diff(np.searchsorted(frames, [*files.starts[first], len(files)]))
    if unused := [str(files.readers[x].path) for x, count in zip(first, counts) if not count]:
        notify(f"no frame of {listed(unused)} is used, because of {options}")


def chosen_frames(files: Files, arguments: argparse.Namespace) -> range | np.ndarray:
    frames: range | np.ndarray = range(0, len(files), arguments.stride)
    options = [f"--{x}" for x in ("begin", "end") if getattr(arguments, x) is not None]
    if options:
        frames = _frames_in_time(files.times, arguments.begin, arguments.end)[:: arguments.stride]
    options += ["--stride"] * (arguments.stride > 1)
    if options and len(files.first_of_each_replica) > 1:
        _notice_unused_replicas(files, np.asarray(frames), " and ".join(options))
    return frames
