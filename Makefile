PYTHON ?= python3
BIN := .venv/bin
# Stamps: .venv holds what running needs, or the development tools as well.
RUNNABLE := .venv/.runnable
READY := .venv/.ready
# Stubs refuse a protobuf older than their compiler's, so this one matches our floor. It needs
# protobuf 6 by its metadata, though not to compile, and so has a folder of its own.
COMPILER := .venv/grpcio-tools-1.81.0
PROTOC = PYTHONPATH=$(COMPILER) $(BIN)/python -m grpc_tools.protoc

.PHONY: run test lint test-slow test-scale test-install test-compose bench stubs lock

run: $(RUNNABLE)
	$(BIN)/whittle-edge run $(ARGS)

test: lint
	$(BIN)/pytest -q -n 3 --dist worksteal $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test-slow: $(READY)
	$(BIN)/pytest -q -n 2 -m slow $(ARGS)

test-scale: $(READY)
	$(BIN)/pytest -q -m scale $(ARGS)

test-install: $(READY)
	$(BIN)/pytest -q -m install $(ARGS)

test-compose: $(READY)
	$(BIN)/pytest -q -m compose $(ARGS)

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

# A test checks that the committed stubs are what this makes.
stubs: | $(COMPILER)
	$(PROTOC) -Iwhittle_common/protocol=proto proto/whittle_edge.proto --python_out=common --pyi_out=common

$(COMPILER): | $(RUNNABLE)
	$(BIN)/python -m pip install -q --no-deps --target $@ grpcio-tools==$(lastword $(subst -, ,$@))

# Needs uv.
lock:
	uv pip compile -q pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate -o requirements-dev.txt

define make-venv
@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "whittle-edge needs Python 3.11 or later; try make PYTHON=python3.11")'
$(PYTHON) -m venv .venv
endef

# As constraints, the lock file pins what is installed and adds nothing to it.
$(RUNNABLE): pyproject.toml requirements-dev.txt
	$(make-venv)
	$(BIN)/pip install -q -c requirements-dev.txt -e .
	@touch $@

$(READY): pyproject.toml requirements-dev.txt
	$(make-venv)
	$(BIN)/pip install -q -r requirements-dev.txt
	$(BIN)/pip install -q --no-deps -e .
	@touch $@ $(RUNNABLE)
