# Every target sets up what it needs in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
RUN := $(VENV)/bin/python
TESTS ?=
# One worker for each core, so BLAS must not start threads beside them.
PYTEST := OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -q -n auto --dist worksteal

.PHONY: demo test test-slow test-defaults lint bench docs pictures

demo: $(VENV)/.examples
	$(RUN) examples/lasso_path.py

test: $(VENV)/.test
	$(PYTEST) -m "not slow" $(TESTS)

test-slow: $(VENV)/.test
	$(PYTEST) -m slow $(TESTS)

test-defaults: $(VENV)/.test
	JAXFW_JAX_DEFAULTS=1 $(PYTEST) -m defaults $(TESTS)

lint: $(VENV)/.test $(VENV)/.lint
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

bench: $(VENV)/.bench
	$(RUN) -m benchmarks.first_answer
	$(RUN) -m benchmarks.oracle_only
	$(RUN) -m benchmarks.wide
	$(RUN) -m benchmarks.batch
	$(RUN) -m benchmarks.entropy
	$(RUN) -m benchmarks.rows
	$(RUN) -m benchmarks.transport
	$(RUN) -m benchmarks.semidefinite
	$(RUN) -m benchmarks.quadratic_programs
	$(RUN) -m benchmarks.compare
	$(RUN) -m benchmarks.variants

docs: $(VENV)/.docs
	$(RUN) -m mkdocs build --strict

pictures: $(VENV)/.examples
	$(RUN) docs/pictures.py

$(RUN):
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra of pyproject.toml.
$(VENV)/.%: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[$*]"
	touch $@
