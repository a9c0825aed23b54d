PYTHON ?= python3
BIN := .venv/bin

.PHONY: example test docs benchmark benchmark-quick calibration

example: .venv/.examples
	$(BIN)/python examples/wine_mixture.py

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

docs: .venv/.docs
	$(BIN)/mkdocs build

benchmark: .venv/.benchmarks
	$(BIN)/python -m benchmarks

benchmark-quick: .venv/.benchmarks
	$(BIN)/python -m benchmarks --quick

calibration: .venv/.benchmarks
	$(BIN)/python -m benchmarks.calibration
	$(BIN)/python -m benchmarks.certified

# One stamp for each extra. torch is pinned for this environment only.
.venv/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q torch==2.13.0
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
