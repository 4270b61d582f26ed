name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  # The steps of .ci/run, side by side.
  check:
    name: ${{ matrix.command }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        command:
          - make lint
          - make test
          - make docs
          - .ci/versions lowest
          - .ci/versions newest
          - .ci/sanitize
          - .ci/installs
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0  # .ci/installs clones the checkout.
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make install
      - run: ${{ matrix.command }}
