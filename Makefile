PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test test-triton test-lowest

demo: .venv/installed
	$(BIN)/torchfgmc price configs/asian.yaml

test: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

test-triton: .venv/with-test .venv/with-triton
	OMP_NUM_THREADS=1 $(BIN)/pytest -q tests/devices/with_triton.py

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/with-%: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
