# Each target sets up what it needs in .venv. Only Python 3.11 and make have to be there.
PYTHON ?= $(shell command -v python3.11 || echo python3)
BIN := .venv/bin
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt

.PHONY: demo test lint bench measurements simulation exhaustive soak takeovers booted

demo: .venv/demo.installed
	$(BIN)/sda demo $(ARGS)

# The kernels are compiled first, or every process of the tests would compile them at once.
# Many tests only wait for a daemon, so four processes suit two cores. tests/conftest.py gives the order.
test: .venv/dev.installed
	$(BIN)/python -c "from sda_daemon.solver import warm_up; warm_up()"
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/dev.installed
	$(INSTALL) --requirement benchmarks/requirements.txt
	$(BIN)/python -m benchmarks $(ARGS)

measurements: .venv/dev.installed
	$(BIN)/python -m benchmarks.measurements $(ARGS)

simulation: .venv/dev.installed
	$(BIN)/python -m tests.simulation $(ARGS)

exhaustive: .venv/dev.installed
	$(BIN)/python -m tests.simulation.exhaustive $(ARGS)

soak: .venv/dev.installed
	$(BIN)/python -m benchmarks.soak $(ARGS)

takeovers: .venv/dev.installed
	$(BIN)/python -m tests.takeovers $(ARGS)

booted: | $(BIN)/python
	PYTHON=$(BIN)/python tests/booted/run.sh

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing sda-daemon[$*] into .venv"
	$(INSTALL) --editable ".[$*]"
	@touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
