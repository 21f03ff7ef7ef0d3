# Each target creates the environment that it needs in .venv.
PYTHON ?= python3
BIN := .venv/bin
# Twice quiet: only errors show.
INSTALL := install --quiet --quiet --disable-pip-version-check

.PHONY: demo test test-oldest lint docs examples benchmark studies

demo: .venv/.base
	$(BIN)/torchdns train --config demo --end 2017 --out runs/demo --overwrite
	$(BIN)/torchdns forecast --end 2017 --maturities 3M,2Y,5Y,10Y,30Y \
		--report runs/demo/forecast.html --overwrite

# One thread a worker: the workers already fill the cores.
test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# One released pickle holds tables written by pandas 3.1, which an earlier pandas cannot read.
test-oldest: .venv-oldest/.dev
	OMP_NUM_THREADS=1 .venv-oldest/bin/pytest -q -n auto --maxprocesses 4 --dist worksteal \
		--deselect tests/released/test_promises.py::test_other_pickles_are_whole

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

# Renews the output and the figures that the manual shows.
examples: .venv/.base
	for name in $(basename $(notdir $(wildcard examples/*.py))); do \
		mkdir -p docs/examples/$$name && \
		$(BIN)/python examples/$$name.py > docs/examples/$$name/output.txt && \
		cp runs/$$name/*.png docs/examples/$$name || exit 1; \
	done

benchmark: .venv/.benchmark
	$(BIN)/python scripts/benchmark.py

# The forecast study needs real monthly yields from 1985 on: make studies YIELDS=FILE
studies: .venv/.base
	$(BIN)/python scripts/simulation_study.py
	$(if $(YIELDS),$(BIN)/python scripts/forecast_study.py $(YIELDS))

.venv/.base: pyproject.toml constraints.txt
	@echo "Installing into .venv, which takes a few minutes."
	@$(PYTHON) -m venv .venv
	@$(BIN)/pip $(INSTALL) -c constraints.txt -e .
	@touch $@

.venv/.dev .venv/.docs .venv/.benchmark: .venv/.%: .venv/.base
	@echo "Installing the $* extra."
	@$(BIN)/pip $(INSTALL) -c constraints.txt -e ".[$*]"
	@touch $@

.venv-oldest/.dev: pyproject.toml constraints-oldest.txt
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip $(INSTALL) -c constraints-oldest.txt -e ".[dev]"
	touch $@
