PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST := $(abspath $(VENV))/lowest
STUBS_OUT ?= service
PROTO_OUT ?= deploy/cpp
CHECKED := PYTHONPATH=$(LOWEST) NUMBA_BOUNDSCHECK=1
PYTEST := $(BIN)/pytest -q --numprocesses 2 --dist loadfile
# Modules are compiled to bytecode at their first import, and not all of them at the install.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-bounds lint stubs check-stubs check-packages check-deploy check-image models

# Installs the service, starts it, asks it for the grants of a 16 x 4 channel, and replays a sample log.
demo: $(VENV)/.serving
	@BIN=$(BIN) bash examples/demo.sh

test: $(VENV)/.developing
	$(BIN)/python -m linkadapt.server.warm_up
	$(PYTEST)

# The request path again, with numba checking every index and every argument's type, and with the
# lowest versions of the serving dependencies. Long runs that reach no further code are left out.
test-bounds: $(VENV)/.developing $(VENV)/.lowest
	$(CHECKED) $(BIN)/python -m linkadapt.server.warm_up
	$(CHECKED) $(PYTEST) -m "not long" tests/channel tests/decision tests/cell tests/learning \
		tests/variants tests/maps tests/server tests/model tests/release/test_grants.py

lint: $(VENV)/.developing
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

stubs: $(VENV)/.developing
	PATH="$(abspath $(BIN)):$$PATH" python -m grpc_tools.protoc -I proto \
		--python_out=$(STUBS_OUT) --grpc_python_out=$(STUBS_OUT) \
		--mypy_out=quiet:$(STUBS_OUT) --mypy_grpc_out=quiet:$(STUBS_OUT) \
		proto/linkadapt/v1/link_adaptation.proto
	cp -r proto $(PROTO_OUT)

check-stubs: $(VENV)/.developing
	out=$$(mktemp -d) && trap 'rm -r $$out' EXIT && $(MAKE) stubs STUBS_OUT=$$out PROTO_OUT=$$out && \
		diff -r proto deploy/cpp/proto && \
		diff -r -x __pycache__ -x __init__.py $$out/linkadapt/v1 service/linkadapt/v1

# A wheel, and an install from this repository's git URL, must each serve from elsewhere.
check-packages: $(VENV)/.developing
	BIN=$(BIN) bash .ci/check-packages

# Needs Debian's prometheus and libgtest-dev, and the packages that deploy/cpp/CMakeLists.txt names.
check-deploy: $(VENV)/.developing
	$(MAKE) -C deploy/cpp
	$(BIN)/pytest -q tests/deploy

# Builds the container, runs it and calls it. Needs root, and Debian's buildah and mmdebstrap.
check-image: $(VENV)/.serving
	BIN=$(BIN) deploy/container/check

# The convergence table, the shipped bundle and the presets' curves, from nothing.
models: $(VENV)/.developing
	$(BIN)/python -m linkadapt.offline.tables.convergence
	$(BIN)/linkadapt tables build --out models --size full --seed 1
	$(BIN)/python -m linkadapt.offline.tables.preset_curves oai tests/benchmarks/oai/awgn.csv
	$(BIN)/linkadapt train --detector lmmse --out models --size full --seed 1
	$(BIN)/linkadapt train --detector zf --out models --size full --seed 1
	$(BIN)/linkadapt train --detector kbest32 --out models --size lean --seed 1
	$(BIN)/linkadapt train --detector ml --out models --size lean --seed 1
	for detector in kbest32-plain ep; do \
		$(BIN)/linkadapt train --detector $$detector --out models --size full --seed 1 || exit; \
	done
	$(BIN)/linkadapt tune --out models --size full --seed 1
	$(BIN)/linkadapt tables eesm --out models --size full --seed 1

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.serving: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.developing: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@ $(VENV)/.serving

$(VENV)/.lowest: pyproject.toml | $(BIN)/pip
	rm -rf $(LOWEST)
	$(BIN)/pip install --quiet --no-compile --no-warn-conflicts --target $(LOWEST) \
		$$($(BIN)/python .ci/lowest_versions.py)
	touch $@
