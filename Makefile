# `make demo` and `make test` are all that a newcomer needs. CONTRIBUTING.md describes the rest.
SHELL := bash
.SHELLFLAGS := -euo pipefail -c
MAKEFLAGS += --no-print-directory
.NOTPARALLEL:

export PATH := $(PATH):$(HOME)/.cargo/bin
export ROCKSDB_LIB_DIR := $(shell scripts/rocksdb --where)
export ROCKSDB_STATIC := 1

CACHE := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/sidelight
TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
RELEASE := $(TARGET)/release/sidelight
# The checks against real services use the build that `make test` has made already.
BINARY ?= $(TARGET)/debug/sidelight
PYTHON := $(CACHE)/python/bin/python
CROSSCHECK := tests/crosscheck/crosscheck
RECORDINGS := $(wildcard tests/crosscheck/recordings/* ../shared/public/recording)
SUITE := cargo test --locked --workspace --test suite --
SEEDS ?= 200
FUZZ_SECONDS ?= 60

export NATS_SERVER := $(CACHE)/python/bin/nats-server

.PHONY: build install demo test lint crosscheck crosscheck-long clients operator nats endurance soak fuzz bench package tools debug python

build: tools
	cargo build --locked --release

install: tools
	cargo install --locked --path .

demo: build
	@$(RELEASE) demo $(if $(LISTEN),--listen $(LISTEN))

test: tools
	@scripts/need test
	scripts/test

lint: tools node_modules python
	cargo fmt --all --check
	cargo fmt --check --manifest-path tests/did-ion/Cargo.toml
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --workspace --all-features --no-deps --lib
	npx eslint
	npx tsc
	$(PYTHON) -m ruff check --no-cache examples
	$(PYTHON) -m mypy --strict --cache-dir=/dev/null examples/mirror.py
	node scripts/dependencies.mjs

crosscheck: debug python
	@scripts/need crosscheck
	$(CROSSCHECK) check $(BINARY) $(RECORDINGS)
	$(CROSSCHECK) check $(BINARY) $(RECORDINGS) --real-ipfs --gateway --blocks-dir --no-txindex
	$(CROSSCHECK) check $(BINARY) $(RECORDINGS) --real-ipfs
	$(CROSSCHECK) check $(BINARY) $(RECORDINGS) --peers
	$(CROSSCHECK) check $(BINARY) $(RECORDINGS) --follow --blocks-dir --no-txindex

crosscheck-long: debug
	@scripts/need crosscheck
	scripts/random-seeds $(BINARY) $(SEEDS)

# Clippy runs inside the build of the did-ion client, which spares a second pass over its dependencies.
clients: debug node_modules python
	@scripts/need crosscheck clients
	cd tests/did-ion && export CARGO_TARGET_DIR=$(CACHE)/did-ion && \
	  RUSTC_WORKSPACE_WRAPPER=clippy-driver cargo build --locked
	BINARY=$(BINARY) PYTHON=$(PYTHON) DID_ION=$(CACHE)/did-ion/debug/did-ion-client node --test --test-concurrency=1 tests/clients/*.test.mjs

operator: debug node_modules python
	@scripts/need crosscheck package operator
	BINARY=$(BINARY) CACHE=$(CACHE) tests/operator/run

nats: tools python
	$(SUITE) --ignored nats:: --test-threads=2

endurance: tools
	KILLS=300 SEEDS=25 FLOOD=100000 $(SUITE) --test-threads=4 --nocapture --include-ignored faults:: properties:: writer::property:: hostile:: http_limits::

soak: build
	TESTED_BINARY=$(RELEASE) $(SUITE) --nocapture --ignored soak::

fuzz: tools
	scripts/fuzz $(FUZZ_SECONDS)

bench: build python
	@scripts/need crosscheck bench
	cargo build --locked --release --package sidelight --package sidelight-benches
	BINARY=$(RELEASE) CACHE=$(CACHE) node benches/run.mjs $(ONLY)

package: build
	@scripts/need package
	scripts/package $(RELEASE)

tools:
	@scripts/need build
	@scripts/rocksdb >/dev/null

debug: tools
	cargo build --locked --workspace --all-targets

node_modules: package-lock.json
	@scripts/need crosscheck
	npm ci --loglevel=error
	@touch $@

python:
	@scripts/need nats
	@cmp -s tests/requirements.txt $(CACHE)/python/installed.txt || { \
	  echo "Installing the Python packages in tests/requirements.txt into $(CACHE)/python" >&2; \
	  python3 -m venv $(CACHE)/python; $(PYTHON) -m pip install --quiet --requirement tests/requirements.txt; \
	  cp tests/requirements.txt $(CACHE)/python/installed.txt; }
