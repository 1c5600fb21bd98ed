// What the binding files share: their entry points, and checked views of NumPy arrays.
#pragma once

#include <pybind11/numpy.h>
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <span>
#include <string>
#include <vector>

namespace dynopt::bindings {

namespace py = pybind11;

template <class T>
using Array = py::array_t<T, py::array::c_style | py::array::forcecast>;
using Doubles = Array<double>;
using Ints = Array<int>;

template <class T>
std::span<const T> view(const Array<T>& array) {
  return {array.data(), static_cast<std::size_t>(array.size())};
}

/// The array's values; raises ValueError unless there are `size` of them.
template <class T>
std::span<const T> view(const Array<T>& array, std::size_t size, const char* name) {
  if (static_cast<std::size_t>(array.size()) != size) {
    throw py::value_error(std::string(name) + " has " + std::to_string(array.size()) +
                          " values, not " + std::to_string(size));
  }
  return view(array);
}

template <class T>
std::span<T> writable(Array<T>& array) {
  return {array.mutable_data(), static_cast<std::size_t>(array.size())};
}

template <class T>
std::vector<T> to_vector(const Array<T>& array) {
  return {array.data(), array.data() + array.size()};
}

template <class Range>
auto to_array(const Range& values) {
  using T = std::remove_cv_t<typename Range::value_type>;
  return Array<T>(static_cast<py::ssize_t>(values.size()), values.data());
}

void bind_expr(py::module_& module);
void bind_linalg(py::module_& module);
void bind_kkt(py::module_& module);
void bind_qp(py::module_& module);
void bind_collocation(py::module_& module);
void bind_integrate(py::module_& module);
void bind_shooting(py::module_& module);
void bind_nlp(py::module_& module);
void bind_rollout(py::module_& module);
void bind_interior_point(py::module_& module);

}  // namespace dynopt::bindings
