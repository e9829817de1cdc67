# Each target sets up its own environment in $(ENV): from environment.yml where conda, mamba or
# micromamba exists, else as a venv. `make test CONDA=` forces the venv.
ENV ?= .env
PYTHON ?= python3
CONDA ?= $(firstword $(foreach tool,micromamba mamba conda,$(shell command -v $(tool))))
PREFIX := $(abspath $(ENV))
READY := $(PREFIX)/.ready
LOWEST := $(abspath build/lowest)
RUN := PATH="$(PREFIX)/bin:$$PATH"

.PHONY: run test test-lowest test-wheel lint docs bench compare setup

run: setup
	@$(RUN) python -m pysmpec reproduce

test: setup
	$(RUN) python -m pytest -q -n auto --maxprocesses 4

# The oldest version of each dependency that pyproject.toml allows, from PyPI. PYTHON must be 3.11
# or 3.12, for which those have wheels. ARGS goes to pytest.
test-lowest: $(LOWEST)/.ready
	NUMBA_CACHE_DIR="$(LOWEST)/numba" "$(LOWEST)/bin/python" -m pytest -q \
		$(or $(ARGS),-n auto --maxprocesses 4)

$(LOWEST)/.ready: pyproject.toml
	$(PYTHON) -m venv --clear "$(LOWEST)"
	"$(LOWEST)/bin/python" -m pip install --quiet uv pytest pytest-xdist hypothesis
	"$(LOWEST)/bin/uv" pip install --quiet --python "$(LOWEST)" --resolution lowest-direct -e ".[all]"
	@touch "$@"

# The examples of the README and the manual as a user meets them: against the built wheel, in a new
# venv and a folder that are both outside the checkout.
test-wheel:
	away=$$(mktemp -d) && trap 'rm -rf "$$away"' EXIT && unset PYTHONPATH && \
	$(PYTHON) -m venv "$$away/env" && \
	"$$away/env/bin/pip" wheel --quiet --no-deps --wheel-dir "$$away" . && \
	cp -R README.md docs "$$away" && mkdir "$$away/tests" && cp tests/test_docs.py "$$away/tests" && \
	cd "$$away" && env/bin/pip install --quiet "$$(echo *.whl)[all]" pytest && \
	MPLBACKEND=Agg env/bin/pytest -q tests $(ARGS)

lint: setup
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) lint-imports

docs: setup
	$(RUN) mkdocs build --strict

bench: setup
	$(RUN) python -m benchmarks $(ARGS)

compare: setup
	$(RUN) python -m benchmarks.comparison $(ARGS)

setup: $(READY)

# The kernel is compiled last, by this environment's Numba, and not by the one that pip builds with.
$(READY): export HATCH_BUILD_NO_HOOKS = true
$(READY): environment.yml pyproject.toml
ifeq ($(CONDA),)
	$(PYTHON) -m venv "$(PREFIX)"
	"$(PREFIX)/bin/python" -m pip install --quiet -e ".[dev]"
else
	$(CONDA) env $(if $(wildcard $(PREFIX)/conda-meta),update,create --yes) --quiet \
		--prefix "$(PREFIX)" --file environment.yml
endif
	"$(PREFIX)/bin/python" -m pysmpec.precompile
	@touch "$@"
