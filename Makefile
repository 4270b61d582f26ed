PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# An accelerator's packages: `make seeds EXTRA=cuda12`, or `EXTRA=tpu`.
EXTRA ?=
NATIVE := $(shell find acssm_jax -name '*.cc' -o -name '*.h')
PINNED := --quiet --constraint requirements.txt
# The tests start Python many times, and each start would compile every module that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test lint docs seeds

install: $(VENV)/.installed $(EXTRA:%=$(VENV)/.extra-%)

# uv takes a third of pip's time. It does not read pip's settings, such as a mirror, so pip stands by.
$(VENV)/.installed: requirements.txt setup.cfg setup.py $(NATIVE)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install $(PINNED) uv
	$(BIN)/uv pip install --python $(BIN)/python $(PINNED) --editable '.[dev]' || \
		$(BIN)/python -m pip install $(PINNED) --editable '.[dev]'
	touch $@

$(VENV)/.extra-%: $(VENV)/.installed
	$(BIN)/python -m pip install $(PINNED) --editable '.[$*]'
	touch $@

demo: install
	$(BIN)/python -m experiments.run --config=experiments/configs/pendulum.py --workdir=runs/pendulum
	@echo "The picture is runs/pendulum/predictions.png"

test: install
	$(BIN)/python -m pytest --numprocesses=2 --dist=worksteal

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.docs: $(VENV)/.installed
	$(BIN)/python -m pip install $(PINNED) furo myst-parser sphinx
	touch $@

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --conf-dir docs . build/site
	@echo "The site is build/site/index.html"

# The paper's five seeds on its six tasks. It resumes, and prints the table at the end.
TASKS := physionet.py:extrapolation physionet.py:interpolation ushcn.py:extrapolation \
	ushcn.py:interpolation pendulum.py:regression activity.py:classification
seeds: install
	set -e; for task in $(TASKS); do for seed in 0 1 2 3 4; do \
		$(BIN)/python -m experiments.run --config=experiments/configs/$$task --config.seed=$$seed \
			--workdir=runs/seeds/$$(echo $$task | sed 's/.py:/-/')-$$seed; \
	done; done
	$(BIN)/python -m experiments.report runs/seeds/*/metrics.json
