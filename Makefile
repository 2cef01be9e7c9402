PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile
# `make UV= …` uses pip even where uv is installed.
UV ?= $(shell command -v uv)

define prepare
@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed. Name one: make PYTHON=python3.12 …")'
$(if $(UV),"$(UV)" venv --quiet --allow-existing --python $(PYTHON),$(PYTHON) -m venv) .venv
@echo "Installing into .venv with $(if $(UV),uv. If uv cannot reach your packages: make UV=,pip. The first time takes a few minutes.)"
endef

# Python compiles the modules that are used when it first imports them, which spares all the rest.
# It must be allowed to keep them, or each process of the tests compiles them again.
unexport PYTHONDONTWRITEBYTECODE
install = $(if $(UV),"$(UV)" pip install --python $(BIN)/python,$(BIN)/python -m pip install --no-compile) --quiet $(1)

.PHONY: demo quick test lint docs notebooks benchmarks

demo: .venv/has-demo
	$(BIN)/robust-tracker demo --report demo.html

quick: .venv/has-dev
	$(PYTEST) -m "not slow"

test: .venv/has-dev
	$(PYTEST)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/has-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

notebooks: .venv/has-dev demo
	$(BIN)/python -m examples.render --report demo.html

benchmarks: .venv/has-dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.grid
	$(BIN)/python -m benchmarks.study
	$(BIN)/python -m benchmarks.trades
	$(BIN)/python -m benchmarks.tilts
	$(BIN)/python -m benchmarks.paper
	$(BIN)/python -m benchmarks.reading
	$(BIN)/python -m benchmarks.accuracy

# The demo reads two data files of skfolio's, so it needs none of skfolio's dependencies.
.venv/has-demo: pyproject.toml
	$(prepare)
	$(call install,--editable .)
	$(call install,--no-deps skfolio)
	@touch $@

.venv/has-dev: pyproject.toml
	$(prepare)
	$(call install,--editable '.[dev]')
	@touch .venv/has-demo $@
