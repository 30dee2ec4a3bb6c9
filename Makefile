PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-bounds test-floors test-cluster verify bench bench-page reference clean

run: $(VENV)/.installed
	$(BIN)/fastq run heavy-traffic --out results

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-bounds: $(VENV)/.installed-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

# Each "name>=version" among the dependencies becomes "name==version".
test-floors:
	$(PYTHON) -m venv $(VENV)-floors
	$(VENV)-floors/bin/python -m pip install --quiet --editable ".[test]" $$(grep -oE '[a-z]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/')
	$(VENV)-floors/bin/pytest -q -n auto --maxprocesses 4 --dist loadfile

test-cluster: $(VENV)/.installed-test
	bash tests/cluster/run.sh $(BIN)

verify: $(VENV)/.installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 verification

bench: $(VENV)/.installed-test $(VENV)/.installed-bench
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q benchmarks --benchmark-quiet --ratios=$(VENV)/ratios.json

bench-page:
	$(BIN)/python benchmarks/write_page.py $(VENV)/ratios.json

reference: $(VENV)/.installed
	$(BIN)/python docs/write_reference.py

clean:
	rm -rf $(VENV) $(VENV)-floors dist .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
