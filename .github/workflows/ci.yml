name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { python: "3.11", jax: "jax==0.10.*" }
          - { python: "3.13", jax: "jax" }
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run && .venv/bin/pytest --numprocesses auto --quiet -m slow
        env:
          JAX: ${{ matrix.jax }}
