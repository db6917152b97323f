PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed

.PHONY: demo test test-long test-papers test-compiled test-lowest lint docs install

demo: $(READY)
	$(BIN)/cortorch train layer4

test: $(READY)
	$(BIN)/pytest -q -n 2

# The end-to-end checks that take too long for every day, with a small run of each paper.
test-long: $(READY)
	$(BIN)/pytest -q -n 2 -m slow --durations 10

# Whole papers, and accuracies on real data. Run it after a change to a mechanism or a default.
test-papers: $(READY)
	$(BIN)/pytest -q -n 2 -m paper --durations 10

# The GPU's code as Triton compiles it, on a simulator. It needs g++, and no GPU.
test-compiled: $(READY)
	TRITON_INTERPRET=0 CUDA_VISIBLE_DEVICES= $(BIN)/pytest -q -n 2 -m compiled tests/compiled

# The everyday tests with the lowest versions that pyproject.toml allows, in an environment of their own. It needs Python 3.11.
LOWEST ?= .venv-lowest
test-lowest:
	test -x $(LOWEST)/bin/pip || $(PYTHON) -m venv $(LOWEST)
	$(PYTHON) tools/lowest.py > $(LOWEST)/lowest.txt
	$(LOWEST)/bin/pip install --quiet --requirement $(LOWEST)/lowest.txt --editable ".[dev,tensorboard]"
	$(LOWEST)/bin/pytest -q -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

# The manual as one site. It runs the examples and the tutorials for their figures.
docs: $(READY)
	$(BIN)/sphinx-build -q -W --keep-going docs build/site
	@echo "The manual: build/site/index.html"

install: $(READY)

$(READY): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev,tensorboard]"
	touch $@
