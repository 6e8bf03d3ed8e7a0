name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

env:
  RUSTUP_TOOLCHAIN: "1.95"
  TIDECACHE_CACHE: /tmp/tidecache-cache

jobs:
  suite:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-go@v5
        with:
          go-version-file: e2e/go/go.mod
          cache-dependency-path: e2e/go/go.sum
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/setup-node@v4
        with:
          node-version: 22
      - uses: actions/cache@v4
        with:
          path: |
            ${{ env.TIDECACHE_CACHE }}
            ~/.cargo/registry
          key: suite-${{ hashFiles('Cargo.lock', 'e2e/requirements.txt', 'scripts/setup.sh') }}
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy,rustfmt
      - run: go install sigs.k8s.io/kind@v0.33.0
      # As root, it installs the packages that it lacks, and can signal the processes of kind's pods.
      - name: Run the suite on kind
        run: sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" E2E_PROVIDER=kind .ci/run
      - run: sudo chown -R "$USER" "$TIDECACHE_CACHE" ~/.cargo
      - name: Check the dependencies for advisories
        run: source scripts/setup.sh && need_cargo_deny && cargo deny --locked check advisories

  install:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
      - run: scripts/try-install
