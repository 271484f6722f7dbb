# Needs only Python 3.11 or later. Everything is installed into VENV.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python
LOCK := $(BIN)/uv pip compile pyproject.toml --quiet --universal --python-version 3.11 \
	--generate-hashes --no-header --no-annotate
# Left to itself, xdist would start the files with few tests last, and those are the slowest.
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: run test test-slow test-all test-lowest soak check docs benchmark lock

run: $(VENV)/run.installed
	$(BIN)/csistore serve --demo $(ARGS)

# Every layer, and round trips over real HTTP.
test: $(VENV)/dev.installed
	$(PYTEST) -m "not slow" $(ARGS)

# Crashes, clusters, browsers, installs and long trials. They often wait, so three run at once.
test-slow: $(VENV)/dev.installed
	$(PYTEST) --numprocesses 3 -m slow $(ARGS)

test-all: $(VENV)/dev.installed
	$(PYTEST) $(ARGS)

# The round trip, on the oldest releases that pyproject.toml allows and that have wheels for PYTHON.
test-lowest: $(VENV)-lowest/installed
	$(VENV)-lowest/bin/csistore serve --help >/dev/null
	S3_SERVER=seaweedfs $(VENV)-lowest/bin/pytest --numprocesses 2 --dist loadfile \
		tests/api/test_round_trip.py \
		tests/client/test_cli.py::test_failures_say_why_and_exit_with_an_error \
		tests/cluster/test_cluster.py::test_replicas_share_everything_and_agree_with_the_embedded_run \
		$(ARGS)

# The tests that try things at random, at length.
soak: $(VENV)/dev.installed
	KILLS=216 EXAMPLES=100 MUTATIONS=100 $(BIN)/pytest --numprocesses 2 --dist loadfile \
		tests/faults/test_crashes.py tests/api/test_fuzzing.py tests/formats/test_mutations.py $(ARGS)

check: $(VENV)/dev.installed docs
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual as a site. A broken link or anchor fails it.
docs: $(VENV)/dev.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build
	@echo "Open dist/docs/index.html"

benchmark: $(VENV)/dev.installed
	$(BIN)/python -m benchmarks $(ARGS)

lock: $(BIN)/uv
	$(LOCK) --all-extras --group dev --output-file locks/dev.txt
	$(LOCK) --constraint locks/dev.txt --output-file locks/run.txt
	$(LOCK) --constraint locks/dev.txt --all-extras --output-file locks/cluster.txt

$(VENV)/%.installed: locks/%.txt pyproject.toml | $(BIN)/uv
	$(INSTALL) --require-hashes --requirement $<
	$(INSTALL) --no-deps --editable .
	@touch $@

$(VENV)-lowest/installed: INTO = $(BIN)/uv pip install --quiet --compile-bytecode --python $(@D)
$(VENV)-lowest/installed: pyproject.toml | $(BIN)/uv
	$(PYTHON) -m venv --clear --without-pip $(@D)
	$(INTO) --resolution lowest-direct --only-binary :all: --all-extras --requirement $<
	$(INTO) --group test
	$(INTO) --no-deps --editable .
	@touch $@

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("csistore needs Python 3.11 or later: make PYTHON=/path/to/python3.11")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --disable-pip-version-check 'uv>=0.8,<1'
