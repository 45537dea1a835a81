# make install   install dpfw into .venv
# make demo      simulate, reconstruct, evaluate and plot one problem, under out/
# make test      run the tests
# make test-slow run the slow end-to-end tests
# make lint      run ruff, mypy and import-linter
# make bench     print the speed figures of docs/performance.md
# make paper     reproduce the paper's figures (make/paper.mk)
# make batch     run a folder of configs (make/batch.mk)

BASE_PYTHON ?= python3
VENV ?= .venv
PYTHON := $(VENV)/bin/python
DPFW := $(VENV)/bin/dpfw
ENV := $(VENV)/installed
DEV_ENV := $(VENV)/installed-dev

.DELETE_ON_ERROR:
.PHONY: install demo test test-slow lint bench clean

install: $(ENV)

$(ENV): pyproject.toml
	test -x $(PYTHON) || $(BASE_PYTHON) -m venv $(VENV)
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --editable .
	$(PYTHON) -m compileall -q dpfw
	@touch $@

$(DEV_ENV): $(ENV)
	$(PYTHON) -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@

demo: $(ENV)
	@mkdir -p out
	$(DPFW) simulate configs/three-wfr.yaml --set 'simulate.noise={kind: gaussian, level: 0.2}' -o out/demo.h5
	$(DPFW) reconstruct out/demo.h5 --set operator.window=0.1 -o out/demo.result.h5
	$(DPFW) evaluate out/demo.result.h5
	$(DPFW) plot out/demo.result.h5 -o out/demo.png

PYTEST := $(PYTHON) -m pytest -q --numprocesses 2 --dist loadgroup

test: $(DEV_ENV)
	$(PYTEST) -m 'not slow'

test-slow: $(DEV_ENV)
	$(PYTEST) -m slow

lint: $(DEV_ENV)
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	$(VENV)/bin/lint-imports --no-cache

# One after another, even under `make -j`: a timing needs the machine to itself.
BENCHMARKS ?= methods traversal large_movie growth movie_solver startup gaps scans
bench: $(DEV_ENV)
	@set -e; for name in $(BENCHMARKS); do echo; echo "== $$name"; $(PYTHON) benchmarks/$$name.py; done

clean:
	rm -rf out

include make/paper.mk make/batch.mk
