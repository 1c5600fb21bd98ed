# Each target sets up what it needs in a virtual environment. See docs/contributing.md.
PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
JOBS ?= $(shell getconf _NPROCESSORS_ONLN)
export PATH := $(BIN):$(PATH)

BUILD_TOOLS := $(shell sed -n 's/^requires = \[\(.*\)\]/\1/p' pyproject.toml | sed 's/", /" /g') cmake ninja
LINTERS := ruff==0.17.8 mypy==2.5.0 clang-format==23.1.5 clang-tidy==23.1.7
# The packages whose types mypy reads. Its verdicts change with NumPy's version.
TYPED := "numpy==2.4.6; python_version >= '3.11'" matplotlib
SOURCES := CMakeLists.txt pyproject.toml $(shell find cpp python -type f -not -name '*.pyc')
CPP_FILES := $(shell find cpp tests/cpp bench/cpp -name '*.[ch]pp')
WHEEL = $$(echo build/wheel/*.whl)

.PHONY: demo test bench lint tidy sanitize clean

demo: $(VENV)/with-plot
	$(BIN)/dynopt run batch-reactor --plot batch_reactor.png

test: $(VENV)/with-test
	$(BIN)/python -m pytest $(ARGS)

bench: $(VENV)/with-bench
	$(BIN)/python bench/run.py $(ARGS)

lint: $(VENV)/linters
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	@$(BIN)/clang-format --dry-run --Werror $(CPP_FILES)
	$(BIN)/mypy

# The bindings are checked as one unit, since pybind11 takes most of the time of each.
TIDY_FILES ?= build/bindings.cpp $(filter-out cpp/bindings/%,$(filter %.cpp,$(CPP_FILES)))
tidy: $(VENV)/linters
	@mkdir -p build
	@printf '#include "../%s"  // NOLINT(bugprone-suspicious-include)\n' cpp/bindings/*.cpp >build/bindings.cpp
	@site=$$($(BIN)/python -c "import sysconfig; print(sysconfig.get_path('purelib'))"); \
	python=$$($(BIN)/python -c "import sysconfig; print(sysconfig.get_path('include'))"); \
	printf '%s\n' $(TIDY_FILES) | xargs -P $(JOBS) -I{} $(BIN)/clang-tidy --quiet {} -- \
	  -std=c++20 -Wno-psabi -Icpp -Itests/cpp -isystem "$$python" \
	  -isystem "$$site/pybind11/include" -isystem "$$site/cmeel.prefix/include/eigen3"

sanitize: $(VENV)/tools
	$(BIN)/cmake -S . -B build/sanitize -G Ninja -DPython_EXECUTABLE=$(BIN)/python \
	  -DCMAKE_BUILD_TYPE=Debug -DCMAKE_CXX_FLAGS_DEBUG="-O0 -g1" \
	  -DDYNOPT_PYTHON=OFF -DDYNOPT_TESTS=ON -DDYNOPT_SANITIZE=ON
	$(BIN)/cmake --build build/sanitize --parallel $(JOBS)
	build/sanitize/dynopt_tests

clean:
	rm -rf build dist batch_reactor.png $(VENV)/installed

$(VENV)/tools: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) install $(BUILD_TOOLS)
	@touch $@

$(VENV)/linters: $(VENV)/tools Makefile
	$(PIP) install $(LINTERS) $(TYPED)
	@touch $@

# Without isolation the compiler's paths stay the same, so only what changed is compiled again.
$(VENV)/installed: $(VENV)/tools $(SOURCES)
	@echo "Building dynopt-cpp. The first build takes a few minutes."
	@rm -rf build/wheel
	$(PIP) wheel --no-build-isolation --no-deps --wheel-dir build/wheel .
	$(PIP) install --force-reinstall --no-deps $(WHEEL)
	@touch $@

$(VENV)/with-%: $(VENV)/installed
	$(PIP) install "$(WHEEL)[$*]"
	@touch $@
