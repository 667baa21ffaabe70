"""Compiles the kernels, the generated ones too, into a program that needs no Python."""

import concurrent.futures
import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[3]
SOURCES = ROOT / "quatjax" / "_native"
TOOLBOX = ROOT / "quatjax" / "_molecules" / "_native"


def _in_parallel(commands):
    with concurrent.futures.ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(lambda command: subprocess.run(command, check=True, cwd=ROOT), commands))


def kernel_sources(folder):
    """The generated ones are written into the folder. Those that take longest come first."""
    parts = "float32", "float64", "signatures"
    _in_parallel(
        [sys.executable, "-m", "quatjax._backends.native.generate", folder, x] for x in parts
    )
    bindings = [SOURCES / "bindings" / name for name in ("request.cc", "pool.cc")]
    generated = sorted(folder.glob("*.cc"), reverse=True)
    return [*generated, *SOURCES.glob("kernels/*.cc"), *bindings]


def objects_of(command, sources, folder):
    """It compiles only what has changed since its object was written into the folder."""
    headers = max(
        path.stat().st_mtime for x in (SOURCES, TOOLBOX, folder) for path in x.rglob("*.h")
    )
    objects = [folder / f"{source.stem}.o" for source in sources]
    _in_parallel(
        [*command, f"-I{SOURCES}", f"-I{TOOLBOX}", f"-I{folder}", "-c", source, "-o", out]
        for source, out in zip(sources, objects)
        if not out.exists() or out.stat().st_mtime < max(headers, source.stat().st_mtime)
    )
    return objects
