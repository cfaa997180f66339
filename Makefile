# Every target sets up what it needs in .venv first. Choose the interpreter with PYTHON=python3.13.
BIN := .venv/bin

.PHONY: demo test lint bench peers

demo: .venv/.base
	$(BIN)/fastel demo

test: .venv/.dev
	$(BIN)/python -m pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The asv suite on the work tree. ASV=--quick runs each benchmark once.
bench: .venv/.dev
	cd asv_benchmarks && ../$(BIN)/asv machine --yes >/dev/null
	cd asv_benchmarks && ../$(BIN)/asv run --python=same --show-stderr $(ASV)

# SECTIONS="ct projectors" runs only those.
peers: .venv/.dev
	$(BIN)/python -m asv_benchmarks.peers $(SECTIONS)

.venv/.base .venv/.dev: pyproject.toml .ci/setup
	PYTHON="$(PYTHON)" bash .ci/setup $(@F)
	touch $@
