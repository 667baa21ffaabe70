"""python -m tests.gpu.stand_in [--on-host] (SCRIPT | -m MODULE | -c CODE) [ARGUMENTS]"""

import os
import runpy
import sys

from tests.gpu import stand_in

if not stand_in.is_active():
    # The loader reads its path only when a process starts.
    command = [sys.executable, "-m", stand_in.__name__, *sys.argv[1:]]
    os.execve(sys.executable, command, stand_in.environment())

on_host = sys.argv[1] == "--on-host"
del sys.argv[: 1 + on_host]
stand_in.start(on_host)
if sys.argv[0] == "-m":
    del sys.argv[0]
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
elif sys.argv[0] == "-c":
    exec(sys.argv.pop(1), {"__name__": "__main__"})
else:
    sys.path.insert(0, os.path.dirname(os.path.abspath(sys.argv[0])))
    runpy.run_path(sys.argv[0], run_name="__main__")
