# Needs only Python 3.11 or later. Everything is installed into .venv.
PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
LOCK := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--generate-hashes --no-header --no-annotate

.PHONY: run test soak check benchmark lock

run: .venv/run.installed
	$(BIN)/csistore serve --demo $(ARGS)

test: .venv/dev.installed
	$(BIN)/pytest --numprocesses 2 --dist loadfile $(ARGS)

# The tests that try things at random, at length.
soak: .venv/dev.installed
	KILLS=216 EXAMPLES=100 MUTATIONS=100 $(BIN)/pytest --numprocesses 2 --dist loadfile \
		tests/faults/test_crashes.py tests/api/test_fuzzing.py tests/formats/test_mutations.py $(ARGS)

check: .venv/dev.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/dev.installed
	$(BIN)/python -m benchmarks $(ARGS)

lock: $(BIN)/uv
	$(LOCK) --all-extras --group dev --output-file locks/dev.txt
	$(LOCK) --constraint locks/dev.txt --output-file locks/run.txt
	$(LOCK) --constraint locks/dev.txt --all-extras --output-file locks/cluster.txt

.venv/%.installed: locks/%.txt pyproject.toml | $(BIN)/uv
	$(INSTALL) --require-hashes --requirement $<
	$(INSTALL) --no-deps --editable .
	@touch $@

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("csistore needs Python 3.11 or later: make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check 'uv>=0.8,<1'
