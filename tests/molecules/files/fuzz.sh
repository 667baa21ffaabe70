#!/usr/bin/env bash
# Fuzzes one parser, its Python and its C++, with libFuzzer under AddressSanitizer.
# usage: tests/molecules/files/fuzz.sh dcd|trr|xtc [SECONDS]
# It needs Clang with its sanitizers, and a $PYTHON with quatjax[md] and atheris.
set -euo pipefail
cd "$(dirname "$0")/../../.."
python=${PYTHON:-python3}
build=$(mktemp -d)
trap 'rm -rf "$build"' EXIT

cmake -S quatjax/_native -B "$build" -DCMAKE_CXX_COMPILER=clang++ \
  -DPython_EXECUTABLE="$(command -v "$python")" \
  -DCMAKE_CXX_FLAGS="-g -fsanitize=address,fuzzer-no-link" >/dev/null
cmake --build "$build" --target formats >/dev/null
LD_PRELOAD=$("$python" -c 'import atheris; print(atheris.path())')/asan_with_fuzzer.so \
  ASAN_OPTIONS=detect_leaks=0 "$python" -m tests.molecules.files.fuzz "$1" "$build/formats.abi3.so" \
  -max_total_time="${2:-600}" -max_len=8192 -malloc_limit_mb=256 -timeout=10
