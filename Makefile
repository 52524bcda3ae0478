# Each target installs what it needs into $(VENV). To choose the interpreter: make PYTHON=python3.12

VENV ?= .venv
DEMO ?= runs/demo
RANKS ?= 3
SAMPLE_FLAGS ?=
PYTEST_FLAGS ?=
TEST_WORKERS ?= 3

BIN = $(abspath $(VENV))/bin
CANDIDATES = $(or $(PYTHON),python3 python python3.14 python3.13 python3.12 python3.11)

.PHONY: help install demo test lint test-lowest demo-picture clean

help:
	@echo "make install       install slit-hpc and an MPI into $(VENV)"
	@echo "make demo          sample the demo lens over MPI and write its report"
	@echo "make test          run the tests"
	@echo "make lint          run ruff and mypy"
	@echo "make test-lowest   run the tests on the oldest dependencies that setup.cfg allows"
	@echo "make demo-picture  remake docs/demo.png"
	@echo "make clean         remove the environments and the demo's output"

install: $(VENV)/.mpich

demo: $(VENV)/.mpich
	for r_pix in 2 3; do \
	  "$(BIN)/mpiexec" -n $(RANKS) "$(BIN)/python" -m slit_hpc.sample \
	    --out "$(DEMO)" --r-pix $$r_pix $(SAMPLE_FLAGS) || exit; \
	done
	"$(BIN)/slit-hpc" combine "$(DEMO)"
	"$(BIN)/slit-hpc" report "$(DEMO)"

test: $(VENV)/.tests
	"$(BIN)/python" -m pytest --numprocesses $(TEST_WORKERS) --dist loadfile $(PYTEST_FLAGS)

lint: $(VENV)/.tests $(VENV)/.lint
	"$(BIN)/ruff" check .
	"$(BIN)/ruff" format --check .
	"$(BIN)/mypy"

test-lowest:
	mkdir -p build
	sed -n 's/^  *\([a-z0-9]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > build/lowest.txt
	$(MAKE) test VENV=$(VENV)-lowest PIP_FLAGS="--constraint build/lowest.txt"

demo-picture: demo
	"$(BIN)/python" docs/make_demo_picture.py "$(DEMO)" docs/demo.png

clean:
	rm -rf .venv .venv-lowest build runs/demo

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
$(VENV)/.mpich $(VENV)/.tests $(VENV)/.lint: $(VENV)/.%: setup.cfg | $(VENV)/bin/pip
	"$(BIN)/python" -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
