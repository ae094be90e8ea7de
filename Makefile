PYTHON ?= python3
BIN := .venv/bin
DEMO_RANKS ?= 2

.PHONY: install demo benchmark lint test test-slow test-lowest test-cluster

install: .venv/installed

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable ".[mpich,test,lint]"
	touch $@

demo: install
	mkdir -p demo
	$(BIN)/pda init ocean > demo/ocean.toml
	$(BIN)/mpiexec -n $(DEMO_RANKS) $(BIN)/pda run demo/ocean.toml --overwrite
	$(BIN)/python -m drivers.demo_picture demo/out demo/ocean.png
	$(BIN)/pda report demo/out

benchmark: install
	$(BIN)/python -m drivers.benchmarks

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: install
	bash tests/run.sh $(BIN) "not cluster and not slow"

test-slow: install
	bash tests/run.sh $(BIN) "slow and not cluster"

test-lowest:
	PYTHON=$(PYTHON) bash tests/lowest.sh

test-cluster:
	PYTHON=$(PYTHON) bash tests/cluster/run.sh
