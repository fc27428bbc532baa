PYTHON ?= python3
BIN := .venv/bin
# Stamps: .venv holds what running needs, or the development tools as well.
RUNNABLE := .venv/.runnable
READY := .venv/.ready
# A second environment, with the oldest version of each dependency that pyproject.toml allows.
LOWEST := .venv/lowest
# Stubs refuse a protobuf older than their compiler's, so this one matches our floor. It needs
# protobuf 6 by its metadata, though not to compile, and so has a folder of its own.
COMPILER := .venv/grpcio-tools-1.81.0
PROTOC = PYTHONPATH=$(COMPILER) $(BIN)/python -m grpc_tools.protoc

.PHONY: run test lint test-slow test-lowest test-scale test-install test-compose torch-env \
	bench docs stubs lock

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

# tritonclient's tests run only here: it needs protobuf 6, and the released stubs need 7.
test-lowest: $(LOWEST)/.ready
	$(LOWEST)/bin/pytest -q -n 3 --dist worksteal tests/agent tests/common tests/edge tests/station $(ARGS)
	$(LOWEST)/bin/pytest -q -m slow tests/examples/test_any_client.py

test-scale: $(READY)
	$(BIN)/pytest -q -m scale $(ARGS)

test-install: $(READY)
	$(BIN)/pytest -q -m install $(ARGS)

test-compose: $(READY)
	$(BIN)/pytest -q -m compose $(ARGS)

bench: $(READY)
	$(BIN)/python -m benchmarks $(ARGS)

# Remakes docs/reference from the code, and builds the site. A broken link fails it.
docs: $(READY)
	$(BIN)/python -m docs.generate
	rm -rf site
	$(BIN)/python -m sphinx -qWE -c docs -d build/doctrees . site

torch-env: .venv-torch/.ready

# A test checks that the committed stubs are what this makes.
stubs: | $(COMPILER)
	$(PROTOC) -Iwhittle_common/protocol=proto proto/whittle_edge.proto --python_out=common --pyi_out=common
	$(PROTOC) -Iproto proto/open_inference.proto -o bs_server/inference/open_inference.binpb

$(COMPILER): | $(RUNNABLE)
	$(BIN)/python -m pip install -q --no-deps --target $@ grpcio-tools==$(lastword $(subst -, ,$@))

# Needs uv.
LOCK = uv pip compile -q pyproject.toml --python-version 3.11 --no-header --no-annotate
lock:
	$(LOCK) --extra dev --universal -o requirements-dev.txt
	grep -oE '[a-z0-9-]+>=[0-9.]+' pyproject.toml | sed 's/>=/==/' > .venv/floors.txt
	echo 'tritonclient[grpc,http]' \
		| $(LOCK) - --extra test -c .venv/floors.txt -o requirements-lowest.txt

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

$(LOWEST)/.ready: pyproject.toml requirements-lowest.txt
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install -q -r requirements-lowest.txt
	$(LOWEST)/bin/pip install -q --no-deps -e .
	@touch $@

# For the test of examples/train_ppo.py. PyPI's torch brings gigabytes of GPU libraries, so
# conda-forge's is preferred.
.venv-torch/.ready: pyproject.toml
	if command -v micromamba >/dev/null; then \
		micromamba create -y -q -p "$(CURDIR)/.venv-torch" -c conda-forge \
			python=3.11 pip 'pytorch=*=cpu_generic*'; \
	else $(PYTHON) -m venv .venv-torch; fi
	.venv-torch/bin/python -m pip install -q 'stable-baselines3>=2.7,<3' -e '.[gym]'
	@touch $@
