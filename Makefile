# Each target sets up .venv first, with the versions in constraints.txt.
PYTHON ?= python3
# Another torch, as in `make test TORCH=2.6.0 PYTHON=python3.10`, gets a venv of its own, with
# whatever versions of the other packages suit it.
TORCH ?=
VENV := .venv$(if $(TORCH),-torch-$(TORCH))
VERSIONS := $(if $(TORCH),torch==$(TORCH),--constraint constraints.txt)
BIN := $(VENV)/bin
# A folder of public test problems (see docs/development.md). Their tests are skipped without it.
DATA ?=

.PHONY: demo test audit bench format clean

demo: $(VENV)/.examples
	rm -rf runs/demo
	$(BIN)/python examples/pca_from_a_saddle.py --logdir runs/demo
	@echo "To see the curves: $(BIN)/tensorboard --logdir runs/demo"

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(if $(TORCH),,$(BIN)/mypy)
	TORCHRTR_DATA="$(or $(DATA),no data folder)" $(BIN)/pytest -q -n 2 --dist loadfile

# Checks the solvers' verdicts on random problems; docs/guarantees.md has the method.
COUNT ?= 10000
audit: $(VENV)/.test
	cd tests && OMP_NUM_THREADS=1 ../$(BIN)/python -m audit --count $(COUNT)

# ONLY picks parts, such as ONLY="closures steps". Without DATA the graphs are left out.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ONLY)

format: $(VENV)/.test
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

clean:
	rm -rf .venv* build dist runs *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile $(VERSIONS) --editable ".[$*]"
	touch $@
