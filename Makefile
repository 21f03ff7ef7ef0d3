# Each target creates the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint docs benchmark studies

demo: .venv/.base
	$(BIN)/torchdns train

# One thread a worker: the workers already fill the cores.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

benchmark: .venv/.benchmark
	$(BIN)/python scripts/benchmark.py

# The forecast study needs real monthly yields from 1985 on: make studies YIELDS=FILE
studies: .venv/.base
	$(BIN)/python scripts/simulation_study.py
	$(if $(YIELDS),$(BIN)/python scripts/forecast_study.py $(YIELDS))

.venv/.base: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q -c constraints.txt -e .
	touch $@

.venv/.dev .venv/.docs .venv/.benchmark: .venv/.%: .venv/.base
	$(BIN)/pip install -q -c constraints.txt -e ".[$*]"
	touch $@
