"""Compiles all the C++ for Apple silicon, with the Clang and the macOS headers that Zig ships."""

import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path

import jaxlib
import numpy as np

from tests.backends.native.compiling import SOURCES, TOOLBOX, kernel_sources, objects_of


def _python_headers(folder):
    """Debian's pyconfig.h only includes another one, which it chooses by the target."""
    headers = Path(sysconfig.get_path("include"))
    shutil.copytree(headers, folder)
    own = headers.parent / str(sysconfig.get_config_var("MULTIARCH")) / headers.name / "pyconfig.h"
    if own.exists():
        shutil.copy(own, folder)
    return folder


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # NumPy's headers are configured for Linux, which has this one in another place.
        (folder / "endian.h").write_text("#include <machine/endian.h>\n")
        command = [sys.executable, "-m", "ziglang", "c++", "-target", "aarch64-macos.11.0"]
        command += ["-std=c++17", "-O0", "-g0", "-w", "-fno-sanitize=all"]
        others = Path(jaxlib.__path__[0], "include"), np.get_include()
        command += [f"-isystem{x}" for x in (*others, _python_headers(folder / "python"))]
        sources = dict.fromkeys(
            [*kernel_sources(folder), *SOURCES.rglob("*.cc"), *TOOLBOX.rglob("*.cc")]
        )
        objects = objects_of(command, list(sources), folder)
        print(f"Compiled {len(objects)} files for Apple silicon.")


if __name__ == "__main__":
    main()
