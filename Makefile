PYTHON ?= python3
DATA_DIR ?=
RESULTS_DIR ?= results
SCALE ?=
ONLY ?=
ARGS ?=
EXTRAS ?= dev

BIN := .venv/bin
READY := .venv/.ready-$(EXTRAS)
FOLDERS := "results_dir=$(RESULTS_DIR)" $(if $(DATA_DIR),"data_dir=$(DATA_DIR)")
CHOICE := $(if $(SCALE),--scale $(SCALE)) $(if $(ONLY),--only $(ONLY))

.PHONY: setup demo test lint tables plan bench wheel-test lock

setup: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$(EXTRAS)]'
	touch $@

demo: $(READY)
	$(BIN)/python train.py -m optimizer=dan,adam seed=0,1 $(FOLDERS) $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test: lint
	HESSAVG_TEST_DATA="$(DATA_DIR)" $(BIN)/pytest --numprocesses 2 --dist worksteal $(ARGS)

tables: $(READY)
	$(BIN)/hessavg-tables $(CHOICE) $(FOLDERS) $(ARGS)

plan: $(READY)
	$(BIN)/hessavg-tables --plan $(CHOICE) $(FOLDERS) $(ARGS)

bench: $(READY)
	$(BIN)/python -m scripts.bench $(if $(DATA_DIR),--data-dir "$(DATA_DIR)") $(if $(ONLY),--only $(ONLY))

wheel-test:
	PYTHON="$(PYTHON)" bash scripts/check_wheel.sh

# Pins the versions that are installed now.
lock:
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt
