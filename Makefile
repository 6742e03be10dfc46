# Every target sets up its own environment. It needs only Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
# The tests run in parallel processes, which BLAS threads would only slow.
PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -n auto

.PHONY: test long crossed lint demo docs replication figures bench calibration

test: .venv/installed
	$(PYTEST) -m "not long" $(ARGS)

long: .venv/installed
	$(PYTEST) -m long $(ARGS)

crossed: .venv/installed
	LGNB_SM_CROSSED=all $(PYTEST) tests/crossed $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

demo: .venv/runtime
	$(BIN)/python examples/demo.py

docs: .venv/installed
	$(BIN)/python examples/combinations.py
	$(BIN)/python examples/reference.py

replication: .venv/installed
	$(BIN)/python examples/replication.py

figures: .venv/installed
	for script in examples/*figures.py; do $(BIN)/python $$script || exit 1; done

bench: .venv-bench/installed
	.venv-bench/bin/pip install --quiet --force-reinstall --no-deps .
	.venv-bench/bin/python benchmarks/publish.py benchmarks docs/benchmark.md $(ARGS)

calibration: .venv/installed
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/publish.py calibration docs/calibration.md $(ARGS)

# The package alone. Python compiles the few modules that it imports, which is quicker than all.
.venv/runtime: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

.venv/installed: setup.cfg pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@ .venv/runtime

.venv-bench/installed: setup.cfg benchmarks/requirements.txt
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/pip install --quiet --requirement benchmarks/requirements.txt .
	touch $@
