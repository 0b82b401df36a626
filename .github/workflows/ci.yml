name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", jax: "jax==0.10.*" }
          - { python: "3.13", jax: "jax" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # The tests run the manuals of earlier releases.
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run && .venv/bin/pytest --numprocesses auto --quiet -m slow
        env:
          JAX: ${{ matrix.jax }}

  systems:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { system: ubuntu-24.04-arm, python: "3.13" }
          - { system: macos-latest, python: "3.13" }
          - { system: windows-latest, python: "3.13" }
          - { system: ubuntu-latest, python: "3.11", pins: "--constraint .ci/lowest.txt" }
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install ${{ matrix.pins }} --editable ".[dev]" beartype
      - run: python -m pip install --no-deps sif2jax==0.0.8
      - run: python -m pytest --numprocesses auto --quiet -m "not slow"
