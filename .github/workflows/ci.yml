name: CI

on:
  push:
    branches: [main]
  pull_request:

jobs:
  test:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        # conda-forge brings cyipopt; pip alone uses the Ipopt inside CasADi.
        installer: [conda, pip]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - if: matrix.installer == 'conda'
        uses: mamba-org/setup-micromamba@v2
      - if: matrix.installer == 'pip'
        run: echo "CONDA=" >> "$GITHUB_ENV"
      - run: .ci/run
