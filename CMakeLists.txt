cmake_minimum_required(VERSION 3.20)
project(dynopt_cpp LANGUAGES CXX)

option(DYNOPT_PYTHON "Build the Python extension" ON)
option(DYNOPT_BENCH "Build the C++ benchmark harness" OFF)
option(DYNOPT_TESTS "Build the C++ tests" OFF)
option(DYNOPT_SANITIZE "Use the address and undefined-behaviour sanitizers" OFF)
option(DYNOPT_UNITY "Compile the bindings in two batches, which speeds up a clean build" OFF)
option(DYNOPT_WERROR "Treat compiler warnings as errors" OFF)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_SCAN_FOR_MODULES OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# No -ffast-math: the solvers rely on NaN and infinity. -Wpsabi objects to 32-byte vectors as
# arguments, which here are always inlined.
add_compile_options(-Wall -Wextra -Wshadow -Wno-psabi -fno-math-errno -fno-trapping-math
                    -ffp-contract=fast)
if(DYNOPT_WERROR)
  add_compile_options(-Werror)
endif()
if(DYNOPT_SANITIZE)
  add_compile_options(-fsanitize=address,undefined -fno-sanitize-recover=all)
  add_link_options(-fsanitize=address,undefined)
  add_compile_definitions(DYNOPT_BASELINE_ONLY)
endif()

find_package(Threads REQUIRED)
if(DYNOPT_PYTHON)
  find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
else()
  find_package(Python COMPONENTS Interpreter)
endif()
if(Python_FOUND)
  # Eigen and pybind11 come from PyPI, so look for them along the interpreter's path.
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c
            "import sys; print(';'.join(p + s for p in sys.path if p for s in ('/cmeel.prefix', '/pybind11')), end='')"
    OUTPUT_VARIABLE python_prefixes)
  list(APPEND CMAKE_PREFIX_PATH ${python_prefixes})
endif()
find_package(Eigen3 3.4 REQUIRED CONFIG)

file(GLOB_RECURSE kernel_sources CONFIGURE_DEPENDS cpp/*.cpp)
list(FILTER kernel_sources EXCLUDE REGEX "cpp/bindings/")
add_library(dynopt STATIC ${kernel_sources})
target_include_directories(dynopt PUBLIC cpp)
target_link_libraries(dynopt PUBLIC Threads::Threads PRIVATE Eigen3::Eigen)

if(DYNOPT_PYTHON)
  find_package(pybind11 REQUIRED CONFIG)
  file(GLOB binding_sources CONFIGURE_DEPENDS cpp/bindings/*.cpp)
  pybind11_add_module(_core NO_EXTRAS ${binding_sources})
  target_link_libraries(_core PRIVATE dynopt)
  # The bindings hold no loops worth optimizing, and they dominate the build time.
  target_compile_options(_core PRIVATE -O1)
  if(DYNOPT_UNITY)
    list(LENGTH binding_sources binding_count)
    math(EXPR batch_size "(${binding_count} + 1) / 2")
    set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE ${batch_size})
  else()
    target_precompile_headers(_core PRIVATE <pybind11/pybind11.h> <pybind11/numpy.h>
                              <pybind11/stl.h>)
  endif()
  install(TARGETS _core DESTINATION dynopt_cpp)
endif()

if(DYNOPT_BENCH)
  file(GLOB bench_sources CONFIGURE_DEPENDS bench/cpp/*.cpp)
  add_executable(dynopt_bench ${bench_sources})
  target_include_directories(dynopt_bench PRIVATE tests/cpp)
  target_link_libraries(dynopt_bench PRIVATE dynopt)
endif()

if(DYNOPT_TESTS)
  file(GLOB test_sources CONFIGURE_DEPENDS tests/cpp/*.cpp)
  add_executable(dynopt_tests ${test_sources})
  target_link_libraries(dynopt_tests PRIVATE dynopt)
endif()
