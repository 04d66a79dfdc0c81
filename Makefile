# Each target sets up what it needs. docs/installing.md explains how.

VENV ?= .venv
export VENV
export PATH := $(abspath $(VENV))/bin:$(PATH)
# Everything here runs on one machine, and MPI's start-up can die on a virtual RDMA device.
export UCX_TLS ?= self,sm,tcp

PY := $(VENV)/bin/python

.PHONY: demo paper test soak lint bench test-debian

demo: $(VENV)/.demo
	$(PY) -m evodg demo

paper: $(VENV)/.demo
	$(PY) -m evodg paper

# A file stays with one worker, so that its forms and fixtures are made once. Tests start Python
# very often, also where it may not keep byte code by itself.
WORKERS ?= 2
test: $(VENV)/.dev
	@$(PY) -m compileall -q evodg
	$(PY) -m pytest -n $(WORKERS) --dist loadfile $(ARGS)

# Random problems against independent solves. KINDS=soak COUNT=1 FIRST=17 runs one seed again.
KINDS ?= soak adaptive histories nonlinear resumes loops moves kills demos
FIRST ?= 0
soak: export PYTHONPATH = tests
soak: export OPENBLAS_NUM_THREADS = 1
soak: $(VENV)/.dev
	@set -e; for kind in $(KINDS); do case $$kind in \
		moves) $(PY) -m checkpoints.moving_runs;; \
		loops) $(PY) -m checkpoints.random_loops $(if $(COUNT),--count $(COUNT)) --first $(FIRST);; \
		demos) $(PY) -m pytest -m soak;; \
		kills) $(PY) -m checkpoints.kills $(FIRST);; \
		*) $(PY) -m differential.$$kind $(if $(COUNT),--count $(COUNT)) --first $(FIRST);; \
	esac; done

lint: $(VENV)/.dev
	scripts/lint.sh

bench: $(VENV)/.dev
	@set -e; for script in benchmarks/*.py; do echo "== $$script"; $(PY) $$script; done

# The whole suite on Debian 13's DOLFINx 0.9 with Open MPI and hypre. Needs root.
test-debian:
	scripts/debian13.sh xvfb-run -a python3 -m pytest -p no:cacheprovider $(ARGS)

$(VENV)/.demo: pyproject.toml
	@scripts/setup.sh
	@touch $@

$(VENV)/.dev: pyproject.toml
	@scripts/setup.sh dev
	@touch $@ $(VENV)/.demo
