# A target runs in the active environment, if that has covpen and what the target needs. Otherwise
# it first installs those into .venv. PYTHON=python3.12 asks for a .venv with that Python.
PYTHON ?= python3
CONDA ?= $(or $(CONDA_EXE),$(MAMBA_EXE),$(shell command -v conda || command -v micromamba))
IN_CONDA = "$(CONDA)" run --prefix "$(CURDIR)/.conda"

EXTRAS := compare
EXTRAS += $(if $(filter site,$(MAKECMDGOALS)),site)
EXTRAS += $(if $(filter-out test-conda,$(filter test%,$(MAKECMDGOALS))),test)
EXTRAS += $(if $(filter bench%,$(MAKECMDGOALS)),dev)

NAMED := $(filter command,$(origin PYTHON))
ACTIVE := $(if $(NAMED),,$(or $(VIRTUAL_ENV),$(CONDA_PREFIX)))
SUITS := $(if $(ACTIVE),$(shell "$(ACTIVE)/bin/python" environment.py suits $(EXTRAS)))
ifeq ($(SUITS),yes)
  BIN := "$(ACTIVE)/bin"
  READY :=
  # Run this checkout, whichever copy of covpen was installed.
  export PYTHONPATH := $(CURDIR)$(if $(PYTHONPATH),:$(PYTHONPATH))
else
  BIN := .venv/bin
  READY := venv
endif

.PHONY: figures lab notebooks site test test-lint test-unit test-notebooks test-browser test-site
.PHONY: test-install test-conda test-released bench bench-coverage bench-missing lock venv
.PHONY: test-released-all bench-study-size bench-solver

figures: $(READY)  # options go in ARGS, as in ARGS="--only 03 -p n 400"
	$(BIN)/covpen reproduce $(ARGS)

lab: $(READY)  # served from here, so that the notebooks' links reach docs/
	$(BIN)/jupyter lab --notebook-dir=. notebooks/00_start_here.ipynb $(ARGS)

notebooks: $(READY)  # refresh the stored outputs; ARGS="03 04" for some
	$(BIN)/python tests/refresh_notebooks.py $(ARGS)

site: $(READY)  # from the stored outputs, into _site/; a warning or a broken link fails it
	$(BIN)/python -m website

test: test-lint
	$(MAKE) --no-print-directory -j2 test-unit test-notebooks

test-lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

test-unit: $(READY)
	$(BIN)/pytest -q tests --ignore tests/test_figures.py

test-notebooks: $(READY)  # the figures are checked on what nbval's run leaves behind
	$(BIN)/pytest -q --nbval --nbval-current-env notebooks tests/test_figures.py

test-browser: $(READY)  # needs Chromium on the PATH, or its path in CHROMIUM
	$(BIN)/pytest -m browser

test-site: site  # needs Chromium too
	COVPEN_SITE=_site $(BIN)/pytest -q -m site

test-install: $(READY)
	$(BIN)/pytest -m install

test-conda:  # environment.yml, made anew in .conda by conda or micromamba; CONDA=... names another
	$(if $(CONDA),,$(error test-conda needs conda or micromamba))
	$(PYTHON) environment.py conda --program "$(CONDA)"
	$(IN_CONDA) pytest -q -m conda tests/test_conda.py
	$(IN_CONDA) pytest -q tests/models tests/theory tests/fitting tests/simulation tests/runtime
	$(IN_CONDA) pytest -q --nbval --nbval-current-env notebooks/0[0134]_*.ipynb

test-released: $(READY)  # the notebooks of the oldest release and of the newest
	$(BIN)/pytest -q -m released tests/test_released_notebooks.py

test-released-all: $(READY)
	COVPEN_RELEASES=all $(BIN)/pytest -q -m released tests/test_released_notebooks.py

bench: $(READY)
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_speed.py
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_scale.py
	$(BIN)/python tests/benchmarks/bench_tables.py

bench-coverage: $(READY)  # the last script fails if a target is missed, so the others go first
	$(BIN)/python tests/benchmarks/bench_joint.py
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_studies.py
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_survival.py
	$(BIN)/python tests/benchmarks/bench_coverage.py $(ARGS)

bench-study-size: $(READY)  # the evidence for notebook 21
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_study_size.py $(ARGS)
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_confounding.py
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_follow_up.py

bench-solver: $(READY)  # the solver at random settings, against simulation
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_solver.py $(ARGS)

bench-missing: $(READY)
	TQDM_DISABLE=1 $(BIN)/python tests/benchmarks/bench_missing.py $(ARGS)

lock:  # pin the newest versions that pyproject.toml allows
	$(PYTHON) environment.py lock

venv:
	@$(PYTHON) environment.py prepare $(EXTRAS) $(if $(NAMED),--this-python)
