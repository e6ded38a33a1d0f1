PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo docs test test-quick test-triton test-lowest

demo: .venv/installed
	$(BIN)/torchfgmc price configs/asian.yaml

test: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

test-quick: .venv/with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q $$(grep -v '^#' tests/quick.txt)

test-triton: .venv/with-test .venv/with-triton
	OMP_NUM_THREADS=1 $(BIN)/pytest -q tests/devices/with_triton.py

test-lowest: .venv-lowest/installed
	OMP_NUM_THREADS=1 .venv-lowest/bin/pytest -q -n 2 --dist loadfile

docs: .venv/with-docs
	$(BIN)/mkdocs build --strict --quiet

# Each lower bound of pyproject.toml becomes an exact version.
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv .venv-lowest
	sed -n '/^dependencies/,/^]/s/ *"\([a-z0-9-]*\).*>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > .venv-lowest/lowest.txt
	echo "pyarrow==16" >> .venv-lowest/lowest.txt
	.venv-lowest/bin/pip install --quiet -c .venv-lowest/lowest.txt -e ".[test]"
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e .
	touch $@

.venv/with-%: .venv/installed
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
