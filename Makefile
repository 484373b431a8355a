PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder
PYTEST_ARGS ?=
FLOORS := .venv-floors
# Between them these use every dependency.
FLOOR_TESTS := tests/data/formats tests/data/test_tie_lists.py tests/data/test_waves.py tests/release \
	tests/inference/test_storage.py \
	tests/analysis/test_report.py::test_the_three_files \
	tests/analysis/test_report.py::test_the_page_is_self_contained_with_findings_first \
	tests/studies/test_dask.py::test_work_that_keeps_killing_its_workers_is_recorded

.PHONY: demo test slow lint docs notebooks wheel floors bench field

demo: $(VENV)/.base
	$(BIN)/b2l demo

test: $(VENV)/.test
	$(PYTEST) -m 'not slow' $(PYTEST_ARGS)

slow: $(VENV)/.test
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	$(BIN)/python scripts/run_notebooks.py

wheel: $(VENV)/.dev
	$(BIN)/python scripts/check_install.py

floors: $(FLOORS)/.lowest
	$(FLOORS)/bin/python scripts/check_floors.py
	$(FLOORS)/bin/pytest $(FLOOR_TESTS)

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

field: $(VENV)/.base
	$(BIN)/python -m benchmarks.field $(FIELD_ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Built afresh, as uv keeps any installed version that is allowed. The test tools have no floors.
$(FLOORS)/.lowest: pyproject.toml
	$(PYTHON) -m venv --clear $(FLOORS)
	$(FLOORS)/bin/python -m pip install --quiet uv
	$(FLOORS)/bin/uv pip install --quiet --python $(FLOORS) --resolution lowest-direct --editable '.[dask,parquet,spss]'
	$(FLOORS)/bin/uv pip install --quiet --python $(FLOORS) hypothesis igraph pytest xlwt
	touch $@

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@
