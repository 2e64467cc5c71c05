PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow compiled test-vm lint bench accuracy endurance docs kernels

demo: .venv/has-core
	$(BIN)/planefix demo

# Live tests mostly wait, so there are more workers than cores.
PYTEST := $(BIN)/pytest -q -n 3 --dist worksteal

test: compiled
	$(PYTEST)

test-slow: compiled .venv/has-ros-peer
	$(PYTEST) -m slow

# Once and beforehand, or each worker and each command that a test starts would do it again.
compiled: .venv/has-test
	$(BIN)/python -m compileall -q fusion drivers daemon planefix
	$(BIN)/python -m tests.support.precompile

test-vm: .venv/has-core
	tests/vm/boot.sh
	tests/vm/aarch64.sh

lint: .venv/has-test .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.speed

accuracy: .venv/has-bench
	$(BIN)/python -m benchmarks.accuracy

endurance: .venv/has-bench
	$(BIN)/python -m benchmarks.endurance
	$(BIN)/python -m benchmarks.bag_memory
	$(BIN)/python -m benchmarks.text_memory

docs: .venv/has-bench
	$(BIN)/python -m benchmarks.reference_pages
	$(BIN)/python -m benchmarks.theory

kernels: .venv/has-test
	$(BIN)/python -m benchmarks.kernel_list

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# A real ROS 2 node for the tests. It restarts every Python beside it, so it has its own environment.
.venv/has-ros-peer: | $(BIN)/pip
ifeq ($(shell uname -m),x86_64)
	$(PYTHON) -m venv .venv/ros-peer
	.venv/ros-peer/bin/pip install --quiet 'ros-rclpy[fastrtps]==9.1.2' \
		ros-sensor-msgs==5.5.1 ros-nav-msgs==5.5.1 ros-diagnostic-msgs==5.5.1
endif
	touch $@

.venv/has-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.$(if $(filter core,$*),,[$*])'
	touch $@
