# Every target sets up what it needs in .venv first. Choose the interpreter with PYTHON=python3.13.
BIN := .venv/bin
RUN_ASV := cd asv_benchmarks && ../$(BIN)/asv
COMMITS ?= 5
BASE ?= main

# Tests and benchmarks start many processes, each of which would compile the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint bench history compare peers asv-machine

demo: .venv/.base
	$(BIN)/fastel demo

test: .venv/.dev
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

asv-machine: .venv/.dev
	$(RUN_ASV) machine --yes >/dev/null

# The asv suite on the work tree. ASV=--quick runs each benchmark once.
bench: asv-machine
	$(RUN_ASV) run --python=same --show-stderr $(ASV)

# The suite on the last COMMITS commits, and its site in .asv/html.
history: asv-machine
	$(RUN_ASV) run --skip-existing-commits $(ASV) HEAD~$(COMMITS)..HEAD
	$(RUN_ASV) publish

# Fails if HEAD is clearly worse than BASE. Errors repeat exactly, while times scatter.
# ONLY=projectors takes only the benchmarks whose names hold that.
compare: asv-machine
	$(RUN_ASV) continuous --factor 1.03 --bench '$(ONLY).*\.track_' $(ASV) $(BASE) HEAD
	$(RUN_ASV) continuous --factor 1.5 --interleave-rounds \
		--bench '$(ONLY).*\.(time|timeraw|peakmem)_' $(ASV) $(BASE) HEAD

# SECTIONS="ct projectors" runs only those.
peers: .venv/.dev
	$(BIN)/python -m asv_benchmarks.peers $(SECTIONS)

.venv/.base .venv/.dev: pyproject.toml .ci/setup
	PYTHON="$(PYTHON)" bash .ci/setup $(@F)
	touch $@
