"""A signal whose handler raises ends a native call. How soon is measured in the benchmarks."""

import signal

import numpy as np
import pytest

import quatjax as qj
import quatjax.numpy as qn


class Stopped(Exception):
    pass


@pytest.fixture
def alarm():
    """It rings after 0.1 s, and then as often again."""

    def start(handler):
        signal.signal(signal.SIGALRM, handler)
        signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)

    before = signal.getsignal(signal.SIGALRM)
    yield start
    signal.setitimer(signal.ITIMER_REAL, 0)
    signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize("threads", ["1", "2"])
def test_a_call_ends_before_its_work_does(monkeypatch, rng, alarm, threads):
    """Python runs a handler once between two of its own steps, so a third ring is from within."""
    monkeypatch.setenv("QUATJAX_NUM_THREADS", threads)
    points = rng.random((2, 3000, 3), np.float32)
    many = np.broadcast_to(points[0], (10**7, 3000, 3))
    calls = (
        lambda: qn.rmsd(many, points[1]),
        lambda: qn.pairwise_rmsd(many[:4000], many[:4000]),
        lambda: qj.scores.consensus(many[:2000], points[1], 0.001),
        lambda: qn.assign(many[:100], points[1]),
        lambda: qj.scores.gdt(many[:1000] * 100, points[1] * 100),
    )
    for call in calls:
        places = []

        def ring(_, frame, places=places):
            if (
                frame.f_code.co_name in ("directly", "call")
                and "native" in frame.f_code.co_filename
            ):
                places.append(frame.f_lasti)
            if len(places) == 3:
                places.append(None)
                raise Stopped

        alarm(ring)
        with pytest.raises(Stopped):
            call()
        signal.setitimer(signal.ITIMER_REAL, 0)
    assert qn.rmsd(many[:500], points[0]).max() < 1e-3
