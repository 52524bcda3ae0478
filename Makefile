# Each target installs what it needs into $(VENV). To choose the interpreter: make PYTHON=python3.12

VENV ?= .venv
DEMO ?= runs/demo_lens
RANKS ?= 2
SAMPLE_FLAGS ?=
PYTEST_FLAGS ?=
SLOW ?=
TEST_WORKERS ?= 3

BIN = $(abspath $(VENV))/bin
CANDIDATES = $(or $(PYTHON),python3 python python3.14 python3.13 python3.12 python3.11)

.PHONY: help install demo test docs lint test-lowest clean

help:
	@echo "make install       install slit-hpc and an MPI into $(VENV)"
	@echo "make demo          take a raw mock image to a graded posterior over MPI, and write its report"
	@echo "make test          run the tests; SLOW=1 adds the docs' walk-throughs and the longest fits"
	@echo "make docs          run the notebook, and build the manual as a site in build/docs"
	@echo "make lint          run ruff and mypy"
	@echo "make test-lowest   run the tests on the oldest dependencies that setup.cfg allows"
	@echo "make clean         remove the environments and the demo's output"

install: $(VENV)/.mpich

demo: $(DEMO)/job_fit.png
	"$(BIN)/mpiexec" -n $(RANKS) "$(BIN)/python" -m slit_hpc.sample "$(DEMO)/job.toml" \
	  --out "$(DEMO)" $(SAMPLE_FLAGS)
	"$(BIN)/slit-hpc" combine "$(DEMO)"
	"$(BIN)/slit-hpc" report "$(DEMO)"

$(DEMO)/raw/truth.fits: | $(VENV)/.mpich
	"$(BIN)/slit-hpc" simulate --raw --out "$(DEMO)/raw"

$(DEMO)/job.toml: | $(DEMO)/raw/truth.fits
	"$(BIN)/slit-hpc" init "$(DEMO)/raw/image.fits" "$(DEMO)/raw/psf.fits" \
	  --noise-map "$(DEMO)/raw/noise.fits" --out "$@"

$(DEMO)/job_fit.png: $(DEMO)/job.toml | $(VENV)/.mpich
	"$(BIN)/slit-hpc" optimize "$<"

test: $(VENV)/.tests
	"$(BIN)/python" -m pytest --numprocesses $(TEST_WORKERS) --dist loadfile \
	  $(if $(SLOW),,-m "not slow") $(PYTEST_FLAGS)

docs: $(VENV)/.docs
	PATH="$(BIN):$$PATH" "$(BIN)/sphinx-build" -W --keep-going -q -b html docs build/docs

lint: $(VENV)/.tests $(VENV)/.lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

test-lowest:
	mkdir -p build
	sed -n 's/^  *\([a-z0-9]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > build/lowest.txt
	$(MAKE) test SLOW=1 VENV=$(VENV)-lowest PIP_FLAGS="--constraint build/lowest.txt"

clean:
	rm -rf .venv .venv-lowest build "$(DEMO)"

$(VENV)/bin/pip:
	@for python in $(CANDIDATES); do \
	  "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || continue; \
	  "$$python" -m venv "$(VENV)" && exit; \
	  echo "$$python cannot make a virtual environment. On Debian or Ubuntu: apt install python3-venv" >&2; \
	  exit 1; \
	done; \
	echo "slit_hpc needs Python 3.11 or newer; found: $$($(firstword $(CANDIDATES)) --version 2>&1)" >&2; \
	echo "Install a newer one and name it: make $(MAKECMDGOALS) PYTHON=/path/to/python3.12" >&2; \
	exit 1

# One stamp for each extra of setup.cfg that has been installed.
$(VENV)/.mpich $(VENV)/.tests $(VENV)/.lint $(VENV)/.docs: $(VENV)/.%: setup.cfg | $(VENV)/bin/pip
	"$(BIN)/python" -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
