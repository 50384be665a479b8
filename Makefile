PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-floors lint docs wheel benchmarks
.PRECIOUS: $(VENV)/with-%

demo: $(VENV)/with-experiments
	$(BIN)/zoquasar run chain-damped
	$(BIN)/zoquasar run svm

test: $(VENV)/with-test
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

# The same with each dependency at its lower bound.
test-floors:
	mkdir -p .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	$(MAKE) test VENV=.venv-floors PIP_OPTIONS="--constraint .venv-floors/floors.txt"

lint: $(VENV)/with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# Runs every example in the README, the manual, the docstrings and the notebooks.
docs: $(VENV)/with-dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 docs/test_examples.py
	$(BIN)/mkdocs build --strict

# Installs the wheel with no extras, and runs it away from the source.
wheel: $(VENV)/with-dev
	set -e; folder=$$(mktemp -d); trap 'rm -rf "$$folder"' EXIT; \
	$(BIN)/python -m build --outdir "$$folder" .; \
	$(PYTHON) -m venv "$$folder/venv"; \
	cd "$$folder"; venv/bin/pip install --quiet ./*.whl; venv/bin/zoquasar run chain

benchmarks: $(VENV)/with-benchmarks
	$(BIN)/python -m benchmarks

$(VENV)/with-%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_OPTIONS) --editable ".[$*]"
	touch $@
