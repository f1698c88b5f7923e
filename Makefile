PYTHON ?= python3
VLLM ?= 0.33.0 0.34.0 0.35.0
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt
SOURCE := pyproject.toml constraints.txt $(shell find service predictors -type f ! -name '*.pyc')

.PHONY: install serve test lint faults develop test-lowest test-vllm score-vllm

install: .venv/.installed

serve: .venv/.installed
	exec $(BIN)/cachefolio serve

test: .venv/.installed-dev
	$(BIN)/pytest -n 2

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

faults: .venv/.installed-dev
	$(BIN)/python -m tests.faults run

# Each of these three makes an environment of its own.
test-lowest:
	$(PYTHON) -m tests.environments lowest .venv/lowest
	.venv/lowest/bin/pytest -n 2

test-vllm:
	for version in $(VLLM); do \
		$(PYTHON) -m tests.environments vllm .venv/vllm-$$version $$version && \
		CACHEFOLIO_TEST_VLLM=1 .venv/vllm-$$version/bin/pytest tests/integrations/vllm || exit; \
	done

score-vllm:
	$(PYTHON) -m tests.environments vllm .venv/vllm-$(lastword $(VLLM)) $(lastword $(VLLM))
	VLLM_NO_USAGE_STATS=1 .venv/vllm-$(lastword $(VLLM))/bin/python -m tests.integrations.vllm.score $(FLAGS)

# An install that follows your edits, and so is interpreted. The other targets compile again.
develop: | $(BIN)/python
	$(PIP) --editable '.[dev]'
	rm -f .venv/.installed .venv/.installed-dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: $(SOURCE) | $(BIN)/python
	@echo "Installing into .venv. Compiling the core takes about a minute."
	$(PIP) .
	$(BIN)/cachefolio --version
	touch $@

.venv/.installed-dev: $(SOURCE) | $(BIN)/python
	@echo "Installing into .venv, with the test tools. Compiling the core takes about a minute."
	$(PIP) '.[dev]'
	$(BIN)/cachefolio --version
	touch .venv/.installed $@
