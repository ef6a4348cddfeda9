# Each target sets up .venv first, with the versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
# A folder of public test problems (see docs/development.md). Their tests are skipped without it.
DATA ?=

.PHONY: demo test audit bench format clean

demo: .venv/.examples
	rm -rf runs/demo
	$(BIN)/python examples/pca_from_a_saddle.py --logdir runs/demo
	@echo "To see the curves: $(BIN)/tensorboard --logdir runs/demo"

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	TORCHRTR_DATA="$(or $(DATA),no data folder)" $(BIN)/pytest -q -n 2 --dist loadfile

# Checks the solvers' verdicts on random problems; docs/guarantees.md has the method.
COUNT ?= 10000
audit: .venv/.test
	cd tests && OMP_NUM_THREADS=1 ../$(BIN)/python -m audit --count $(COUNT)

# ONLY picks parts, such as ONLY="closures steps". Without DATA the graphs are left out.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ONLY)

format: .venv/.test
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

clean:
	rm -rf .venv build dist runs *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.%: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable ".[$*]"
	touch $@
