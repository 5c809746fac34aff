# Every target sets up .venv by itself. PYTHON=/path/to/python chooses the interpreter.
BIN := .venv/bin
NEW_ENOUGH := import sys, ensurepip; sys.exit(sys.version_info < (3, 12))

.PHONY: demo check test docs slow pins lint bench floors compile-gpu install

demo: install
	$(BIN)/jaxepi demo

# Lint, types, and the folders of tests that take the least time.
QUICK := tests/series tests/models tests/study tests/report/test_style.py tests/test_docstrings.py \
  tests/solve/test_simulate.py tests/dynamics/test_equilibria.py tests/inference/test_log_density.py
check: lint
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup $(QUICK)

docs: install
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

test: install
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup

# The tests that `make test` skips for their length.
slow: install
	JAXEPI_SLOW=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist loadgroup -m slow

# What the releases offered, with the programs that are too slow for `make test`.
pins: install
	JAXEPI_SLOW=1 $(BIN)/pytest tests/release

lint: install
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

# The wheel, with the oldest version of each library that pyproject.toml allows, in a venv of its own.
FLOORS := .cache/floors
floors: install
	$(BIN)/python -m venv --clear $(FLOORS)
	$(BIN)/python .ci/floors.py > $(FLOORS)/floors.txt
	$(FLOORS)/bin/python -m pip install --quiet --no-compile -c $(FLOORS)/floors.txt \
	  ".[cluster,parquet]" hypothesis pytest xlwt
	$(FLOORS)/bin/python .ci/smoke.py
	$(FLOORS)/bin/pytest -q -W ignore -p no:cacheprovider -k "not fits_as_it_stands" \
	  tests/series tests/sweep/test_store.py tests/release/test_stored_work.py \
	  tests/solve/test_thresholds.py

# Compiles for an H100, and needs no GPU: only CUDA's compiler, on Linux. ARGS=--loops says more.
GPU := .cache/gpu
compile-gpu: $(GPU)/installed
	$(GPU)/bin/python benchmarks/gpu/compile.py $(ARGS)

$(GPU)/installed: pyproject.toml constraints.txt | install
	$(BIN)/python -m venv --clear $(GPU)
	$(GPU)/bin/python -m pip install --quiet --no-compile -c constraints.txt -e . \
	  "jax[cuda13-local]" nvidia-cuda-nvcc
	@touch $@

bench: install
	-$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[bench]"
	$(BIN)/python benchmarks/run.py

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	@$(BIN)/python -c '$(NEW_ENOUGH)' 2>/dev/null || { \
	  for python in $(PYTHON) python3.12 python3.13 python3.14 python3 python \
	      "$$HOME"/.pyenv/versions/3.1[2-9]*/bin/python "$$(uv python find '>=3.12' 2>/dev/null)"; do \
	    if "$$python" -c '$(NEW_ENOUGH)' 2>/dev/null; then exec "$$python" -m venv --clear .venv; fi; \
	  done; \
	  echo "jaxepi needs Python 3.12 or newer, with venv. Get it from python.org, or by" >&2; \
	  echo "'uv python install 3.12' or 'apt install python3.12-venv', and run make again." >&2; \
	  exit 1; }
	@echo "Installing jaxepi into .venv"
	$(BIN)/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	@# pip would compile on one core, and the libraries' own tests too.
	-@$(BIN)/python -m compileall -qq -j 0 -x '/tests?/' .venv/lib jaxepi
	@touch $@
