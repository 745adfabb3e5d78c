PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo install test lint test-kafka test-oorb test-lowest test-bounds

demo: .venv/with-broker
	$(BIN)/thor-stream demo --kafka --store demo.sqlite

install: .venv/with-dev

# The environment, with one of the extras.
.venv/with-%: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

# The first line compiles the kernels once, for both of the test processes.
test: install
	$(BIN)/thor-stream compile
	$(BIN)/pytest --quiet --numprocesses 2 --dist loadfile

# It needs Java 17, Maven, openssl and promtool; .ci/run installs them.
test-kafka: install .kafka
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal tests/kafka

.kafka: tests/kafka/pom.xml
	rm -rf $@ $@.part
	mvn --quiet --batch-mode --file $< dependency:copy-dependencies -DoutputDirectory=$(CURDIR)/$@.part
	mv $@.part $@

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# pyoorb needs numpy < 2, so it has an environment and a kernel cache of its own.
test-oorb:
	$(PYTHON) -m venv .venv-oorb
	.venv-oorb/bin/pip install --quiet --editable '.[oorb,test]'
	.venv-oorb/bin/python -c 'import pyoorb'
	NUMBA_CACHE_DIR=.venv-oorb/kernels .venv-oorb/bin/pytest --quiet tests/backends/test_openorb.py tests/cli/test_ephemeris.py

test-lowest: install
	bash .ci/lowest-check

# Kernels do not check their indices unless they are compiled to.
test-bounds: install
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest --quiet tests/astro/motion tests/fitting tests/linking/tracks \
		tests/linking/search tests/ingest/avro tests/ingest/test_cutouts.py
