PYTHON ?= python3
VENV ?= .venv
# Extra requirements, such as "jax==0.10.1 jaxlib==0.10.1". Use a new VENV when you change them.
PINS ?=
RUN = $(VENV)/bin/python

.PHONY: demo test test-all lint docs bench scoreboard papers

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
