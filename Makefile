PYTHON ?= python3
CUDA ?= cuda13
BIN := .venv/bin

.PHONY: demo test check lint gpu-report

demo: .venv/for-demo
	$(BIN)/gpu-bddc run examples/wedge.toml --out results/demo --overwrite

test: .venv/for-tests
	$(BIN)/pytest -n 2 --dist worksteal

# The loop for someone who is changing the code: all but the tests that start ranks, a compiler or a command.
check: lint
	$(BIN)/pytest -n 2 --dist worksteal --quiet -m 'not (mpi or cuda_host or process)'

# For the first person with a GPU. With a driver older than 580, add CUDA=cuda12.
gpu-report:
	$(PYTHON) -m venv .venv-$(CUDA)
	.venv-$(CUDA)/bin/pip install --quiet --editable '.[mpich,$(CUDA),cusparse]'
	.venv-$(CUDA)/bin/python -m bench.first_gpu

lint: .venv/for-tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/for-demo: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[mpich]'
	touch $@

# pyginkgo and CuPy have wheels for Linux only; elsewhere their tests are skipped.
# pip compiles bytecode on one core, and compileall on all.
.venv/for-tests: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable '.[mpich,dev,pyvista,xarray$(if $(filter Linux,$(shell uname)),$(LINUX_EXTRAS))]'
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib gpu_bddc kernels bidomain emi
	touch $@ .venv/for-demo

LINUX_EXTRAS := ,ginkgo,$(CUDA),cusparse
