name: Weekly

on:
  schedule:
    - cron: "17 3 * * 1"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  checks:
    strategy:
      fail-fast: false
      matrix:
        job: [oldest, test --exhaustive --cases=sample, gpu-check, arm, macos]
        python: ["3.11"]
        include:
          # Python 3.11 gets no JAX after 0.10.
          - { job: test, python: "3.12" }
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: sudo apt-get update && sudo apt-get install -y tm-align g++-aarch64-linux-gnu clang qemu-user
      - run: ./run ${{ matrix.job }}
