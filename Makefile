PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# A test that hangs prints its stacks and fails.
TESTS := -q -n auto --maxprocesses 4 --dist loadfile -o faulthandler_timeout=400 -o faulthandler_exit_on_timeout=true

.PHONY: run test test-bounds test-floors test-cluster test-arm test-windows verify bench bench-page docs figures clean

run: $(VENV)/.installed
	$(BIN)/fastq run heavy-traffic --out results

test: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/ruff format --check --isolated --line-length 78 README.md docs/*.md
	$(BIN)/mypy
	$(BIN)/pytest $(TESTS)

test-bounds: $(VENV)/.installed-test
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest $(TESTS)

# Each "name>=version" among the dependencies becomes "name==version".
test-floors:
	$(PYTHON) -m venv $(VENV)-floors
	$(VENV)-floors/bin/python -m pip install --quiet --editable ".[test]" $$(grep -oE '[a-z]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/')
	$(VENV)-floors/bin/pytest $(TESTS)

test-cluster: $(VENV)/.installed-test
	bash tests/cluster/run.sh $(BIN)

test-arm test-windows: test-%: $(VENV)/.installed-test
	bash tests/platforms/$*.sh $(BIN) $(VENV)-$*

# The far tails take half of the time and lie together, so an idle worker must be able to take some of them.
verify: $(VENV)/.installed-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal tests/verification

bench: $(VENV)/.installed-test $(VENV)/.installed-bench
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q benchmarks --benchmark-quiet --ratios=$(VENV)/ratios.json

bench-page:
	$(BIN)/python benchmarks/write_page.py $(VENV)/ratios.json

docs: $(VENV)/.installed-docs
	rm -rf site
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs/site . site
	@echo "Open site/index.html"

figures: $(VENV)/.installed
	rm -rf results/gallery
	$(BIN)/python docs/figures/draw.py

clean:
	rm -rf $(VENV) $(VENV)-floors $(VENV)-arm $(VENV)-windows dist site .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@
