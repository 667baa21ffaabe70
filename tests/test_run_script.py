"""The first command works in bash 3.2, which every Mac ships.

CI also runs this file on a Mac, where /bin/bash is that version. It needs no package.
"""

import os
import re
import subprocess
import tempfile
import unittest
from pathlib import Path

RUN = Path(__file__).parents[1] / "run"
# Each of these came with bash 4, or makes an empty array an error before 4.4.
_TOO_NEW = (
    r"set -\w*u|nounset|(declare|local) -\w*[Agn]|mapfile|readarray|wait -n|coproc|\|&|&>>|;;&"
)
_TOO_NEW += r"|\$\{\w+(\^|,|@[A-Z])|\[-\d+\]\}|\[\[ -v |globstar"


class TheScript(unittest.TestCase):
    def test_it_uses_nothing_that_is_too_new(self):
        code = re.sub(r"(?m)^\s*#.*", "", RUN.read_text("utf-8"))
        self.assertIsNone(re.search(_TOO_NEW, code))

    def test_an_example_builds_for_this_cpu_once_and_the_tests_for_all(self):
        with tempfile.TemporaryDirectory() as venv:
            (programs := Path(venv, "bin")).mkdir()
            for name in ("pip", "python"):
                (programs / name).write_text(f'#!/bin/sh\necho {name} "$@" >>"{venv}/calls"\n')
                (programs / name).chmod(0o755)
            for job in ("example", "example", "test", "example"):
                environment = os.environ | {"VENV": venv, "JAX": "", "EXTRA": ""}
                subprocess.run(["/bin/bash", RUN, job], env=environment, check=True)
            calls = Path(venv, "calls").read_text()
        self.assertEqual(re.findall(r"ONLY_THIS_CPU=(\w+)", calls), ["ON", "OFF"])
        self.assertEqual(calls.count("python examples/align_trajectory.py\n"), 3)


if __name__ == "__main__":
    unittest.main()
