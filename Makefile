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
# One thread for each worker: idle threads of a pool spin, and would slow the other worker down.
PYTEST := OMP_NUM_THREADS=1 TORCHRTR_DATA="$(or $(DATA),no data folder)" \
	$(BIN)/pytest -q -n 2 --dist loadfile
# pip compiles no bytecode here, so Python must cache what it uses, or each import of torch is slow.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test test-slow sanitize audit bench format clean

demo: $(VENV)/.examples
	rm -rf runs/demo
	$(BIN)/python examples/pca_from_a_saddle.py --logdir runs/demo
	@echo "To see the curves: $(BIN)/tensorboard --logdir runs/demo"

# Any warning, such as a broken link, fails the build.
docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/index.html"

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(if $(TORCH),,$(BIN)/mypy)
	$(PYTEST) -m "not slow"

# The emulated device changes torch for the whole process, so its tests run apart.
test-slow: $(VENV)/.test
	$(PYTEST) -m slow
	$(PYTEST) tests/second_device

# The kernels' tests, on a copy that is built with the address and undefined-behaviour sanitizers.
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all
sanitize: $(VENV)/.test
	rm -rf build/sanitized && mkdir -p build/sanitized/tests
	cp -r torchrtr conftest.py build/sanitized && rm -f build/sanitized/torchrtr/_kernels/*.so
	cp -r tests/helpers tests/kernels build/sanitized/tests
	TORCHRTR_CFLAGS="-O0 -g $(SANITIZERS) -Wall -Wextra -Werror" LDFLAGS="$(SANITIZERS)" \
		$(BIN)/python setup.py --quiet build_ext --force -b build/sanitized -t build/sanitized/objects
	cd build/sanitized && TORCHRTR_REQUIRE_KERNELS=1 ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$($(CC) -print-file-name=libasan.so) $$($(CC) -print-file-name=libstdc++.so)" \
		../../$(BIN)/python -m pytest -q -c /dev/null --rootdir . -o pythonpath=$$PWD/tests tests/kernels -k "not 64 and not long"

# Checks the solvers' verdicts on random problems; docs/guarantees.md has the method.
COUNT ?= 10000
audit: $(VENV)/.test
	cd tests && OMP_NUM_THREADS=1 ../$(BIN)/python -m audit --count $(COUNT)

# ONLY picks parts, such as ONLY="closures steps". Without DATA the public problems are left out.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(if $(DATA),--data "$(DATA)") $(ONLY)

format: $(VENV)/.test
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix .

clean:
	rm -rf .venv* build dist runs *.egg-info torchrtr/_kernels/*.so

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# The test extra includes two others, which then need no install and build of their own.
$(VENV)/.%: setup.cfg setup.py constraints.txt $(wildcard torchrtr/_kernels/c/*) | $(BIN)/python
	@echo "Installing into $(VENV) and compiling the kernels; this takes a minute or two."
	$(BIN)/python -m pip install --quiet --no-compile $(VERSIONS) --editable ".[$*]"
	touch $@ $(if $(filter test,$*),$(VENV)/.docs $(VENV)/.examples)
