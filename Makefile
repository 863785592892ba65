PYTHON ?= python3
VENV ?= .venv
# Extra requirements, such as "jax==0.10.1 jaxlib==0.10.1". Use a new VENV when you change them.
PINS ?=
RUN = $(VENV)/bin/python

.PHONY: demo test test-all lint docs bench bench-device gpu-compile scoreboard papers

demo: $(VENV)/.demo
	$(RUN) examples/demo.py

test: $(VENV)/.dev
	$(RUN) -m pytest -n 2 --dist loadfile -m "not slow" $(ARGS)

test-all: $(VENV)/.dev
	$(RUN) -m pytest -n 2 --dist loadfile $(ARGS)

lint: $(VENV)/.dev
	$(RUN) -m ruff check
	$(RUN) -m ruff format --check
	$(RUN) -m mypy

docs: $(VENV)/.dev
	$(RUN) -m sphinx --conf-dir docs --fail-on-warning --doctree-dir build/doctrees . build/site $(ARGS)

bench: $(VENV)/.bench
	$(RUN) -m bench.speed $(ARGS)

# A machine with an accelerator has its own build of JAX, so use that Python if it has all it takes.
HAS_JAX = $(shell $(PYTHON) -c "import jax, jaxopt, numpyro, optax; print(1)" 2>/dev/null)

bench-device:
	$(if $(HAS_JAX),,$(MAKE) $(VENV)/.device)
	$(if $(HAS_JAX),$(PYTHON),$(RUN)) -m bench.device $(ARGS)

# The CUDA packages are several GB, so they get an environment of their own.
gpu-compile: .venv-cuda/.cuda
	.venv-cuda/bin/python -m bench.gpu_compile $(ARGS)

scoreboard: $(VENV)/.dev
	$(RUN) -m bench.scoreboard $(ARGS)

papers: $(VENV)/.dev
	$(RUN) -m bench.papers $(ARGS)

$(RUN):
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[plot]" $(PINS)
	touch $@

$(VENV)/.dev: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[dev]" $(PINS)
	touch $@

$(VENV)/.bench: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[bench]" $(PINS)
	touch $@

$(VENV)/.device: pyproject.toml | $(RUN)
	$(RUN) -m pip install --quiet --editable ".[numpyro]" $(PINS)
	touch $@

.venv-cuda/.cuda: pyproject.toml
	$(PYTHON) -m venv .venv-cuda
	.venv-cuda/bin/python -m pip install --quiet --editable . "jax[cuda13]" $(PINS)
	touch $@
