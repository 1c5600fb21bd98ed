// What the bindings of the QP solver and of the SQP steps share.
#pragma once

#include "bindings/bindings.hpp"
#include "qp/dual_active_set.hpp"

namespace dynopt::bindings {

/// Skips NumPy's general conversion, which costs as much as a small solve, where it can.
inline Doubles as_doubles(py::handle object) {
  if (Doubles::check_(object)) return py::reinterpret_borrow<Doubles>(object);
  throw py::value_error("an argument is not a contiguous array of floats");
}

inline std::span<const double> vector_view(py::handle object, qp::Index size) {
  const Doubles array = as_doubles(object);
  if (array.ndim() != 1) throw py::value_error("an argument is not a vector");
  return view(array, size, "a vector");
}

/// Small problems end before anyone could press Ctrl-C.
inline qp::Poll poll_signals(qp::Index size, qp::Index rows) {
  if (size * (size + rows) < 1'000'000) return {};
  return [] {
    const py::gil_scoped_acquire acquire;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  };
}

void bind_sqp_steps(py::module_& module);

}  // namespace dynopt::bindings
