"""Files among threads and forks. Each case has a process of its own, whose state it may spoil."""

import subprocess
import sys

START = """
import os, signal, threading, time, warnings
from concurrent.futures import ThreadPoolExecutor
import numpy as np, quatjax as qj
from MDAnalysisTests.datafiles import PDB_small, XYZ_mini, NCDF

def read(turn=0):
    path = (PDB_small, XYZ_mini, NCDF)[turn % 3]
    with qj.io.open_trajectory(path, whole=False) as run:
        return run[:]

expected = [read(turn) for turn in range(3)]
"""


def run(code):
    command = [sys.executable, "-c", START + code]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_threads_leave_the_warnings_as_they_were():
    said = run("""
filters, before = warnings.filters, list(warnings.filters)
def job(turn):
    warnings.warn(f"of thread {turn}.")
    return np.array_equal(read(turn), expected[turn % 3])
with ThreadPoolExecutor(8) as pool:
    assert all(pool.map(job, range(60)))
assert warnings.filters is filters and filters == before
qj.io.open_trajectory(PDB_small, select="name CA or resname XXX")
""")
    assert "XXX" in said and all(f"of thread {turn}." in said for turn in range(60))


def test_a_child_that_is_forked_meanwhile():
    run("""
def keep_reading():
    for turn in range(10**6):
        read(turn)
threading.Thread(target=keep_reading, daemon=True).start()
children = []
for turn in range(9):
    time.sleep(0.031)
    if not (child := os.fork()):
        signal.alarm(60)
        os._exit(not np.array_equal(read(turn), expected[turn % 3]))
    children.append(child)
os._exit(any(os.waitpid(child, 0)[1] for child in children))
""")
