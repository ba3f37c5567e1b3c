PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

# The quickest tests along the way from an equation to a prediction.
QUICK := tests/codegen tests/scaling tests/problems/test_pdes.py tests/problems/test_lithium.py tests/nets/test_node.py \
	tests/training/test_fused.py tests/surrogate/test_surrogate.py

# Many tests start a process, and each would compile lilan's modules again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: setup train test test-regular test-quick test-slow test-gpu lint docs

setup: $(VENV)/.installed

train: setup
	$(BIN)/python train.py $(ARGS)

# mypy takes minutes on one core, so it runs beside the tests.
test: $(VENV)/.installed-dev
	$(MAKE) --jobs 2 lint test-regular

test-regular: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m 'not slow' $(ARGS)

test-quick: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m 'not slow' $(QUICK) $(ARGS)

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m slow $(ARGS)

# This checks every task on a CUDA device, and times the main run there and on the CPU. It needs no development tools.
test-gpu: setup
	$(BIN)/python tests/devices/gpu_check.py $(ARGS)

docs: $(VENV)/.installed-dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "The manual is build/site/index.html."

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	@echo "Installing into $(VENV), which takes a few minutes the first time."
	$(INSTALL) '.[chemistry,formats]'
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) '.[dev,peers,battery]'
	touch $@
