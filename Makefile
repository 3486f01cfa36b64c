# Each target sets up what it needs in .venv. Name another interpreter with `make PYTHON=python3.12 ...`.
PYTHON ?= python3
BIN := .venv/bin

# For `make figures`: the public scans, a folder for the results, and the groups to measure (default: all).
DATA ?= ../shared/data
OUT ?= build/figures
ONLY ?=
# The last release, which `upgrade` and `speed` compare with.
RELEASE_COMMIT := 00fdb3a
RELEASE_PYTHON ?= build/release/bin/python

# For `make gpu-compile`: XLA's description of an A100, as text.
GPU_DESCRIPTION ?= ../shared/reference/a100.txt

.PHONY: demo test lint docs figures gpu-compile

demo: .venv/app-installed
	$(BIN)/bids-msseg-tools demo demo

test: .venv/dev-installed
	$(BIN)/bids-msseg-tools atlas
	$(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder $(PYTEST_ARGS)

lint: .venv/dev-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint Dockerfile
	$(BIN)/bosh validate boutiques.json

# The site, in build/site. A broken link fails it.
docs: .venv/dev-installed
	$(BIN)/mkdocs build

figures: .venv/figures-installed $(RELEASE_PYTHON)
	RELEASE_PYTHON="$(RELEASE_PYTHON)" $(BIN)/python -m benchmarks.figures "$(DATA)" "$(OUT)" $(if $(ONLY),--only $(ONLY))

gpu-compile: build/cuda/installed
	build/cuda/bin/bids-msseg-tools atlas
	build/cuda/bin/python -m benchmarks.gpu_compile "$(GPU_DESCRIPTION)"

build/release/bin/python:
	rm -rf build/release && mkdir -p build/release/source
	git archive $(RELEASE_COMMIT) | tar -x -C build/release/source
	$(PYTHON) -m venv build/release
	build/release/bin/pip install --quiet --disable-pip-version-check --constraint build/release/source/constraints.txt \
		build/release/source || { rm -rf build/release; exit 1; }

# CUDA's libraries take gigabytes, so they get an environment of their own.
build/cuda/installed: pyproject.toml constraints.txt containers/constraints-cuda12.txt
	$(PYTHON) -m venv build/cuda
	build/cuda/bin/pip install --quiet --disable-pip-version-check --constraint constraints.txt \
		--constraint containers/constraints-cuda12.txt --editable '.[cuda12]'
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=...")'
	$(PYTHON) -m venv .venv

.venv/app-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable .
	touch $@

.venv/dev-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev]'
	touch $@ .venv/app-installed

.venv/figures-installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable '.[dev,figures]'
	touch $@ .venv/dev-installed .venv/app-installed
