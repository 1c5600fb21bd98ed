#include <algorithm>
#include <cmath>
#include <limits>

#include "bindings/bindings.hpp"
#include "qp/dense_qp.hpp"
#include "qp/input_checks.hpp"
#include "qp/linearization.hpp"

namespace dynopt::bindings {
namespace {

using qp::Index;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

/// Skips NumPy's general conversion, which costs as much as a small solve, where it can.
Doubles as_doubles(py::handle object) {
  if (Doubles::check_(object)) return py::reinterpret_borrow<Doubles>(object);
  throw py::value_error("an argument is not a contiguous array of floats");
}

std::span<const double> vector_view(py::handle object, Index size) {
  const Doubles array = as_doubles(object);
  if (array.ndim() != 1) throw py::value_error("an argument is not a vector");
  return view(array, size, "a vector");
}

qp::Rows matrix_view(py::handle object, Index columns) {
  if (object.is_none()) return {nullptr, 0, columns, columns};
  const Doubles array = as_doubles(object);
  if (array.ndim() != 2 || array.shape(1) != columns) {
    throw py::value_error("a matrix has the wrong shape");
  }
  return {array.data(), array.shape(0), columns, columns};
}

/// The values for the variables followed by those for the rows; None stands for `missing`.
void join(py::handle variables, py::handle rows, double missing, Index size,
          std::span<double> out) {
  std::ranges::fill(out, missing);
  if (!variables.is_none()) std::ranges::copy(vector_view(variables, size), out.begin());
  if (!rows.is_none()) {
    std::ranges::copy(vector_view(rows, std::ssize(out) - size), out.begin() + size);
  }
}

/// Small problems end before anyone could press Ctrl-C.
qp::Poll poll_signals(Index size, Index rows) {
  if (size * (size + rows) < 1'000'000) return {};
  return [] {
    const py::gil_scoped_acquire acquire;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
  };
}

py::tuple solve(py::handle hessian, py::handle gradient, py::handle matrix, py::handle lower,
                py::handle upper, py::handle x_lower, py::handle x_upper, py::handle guess,
                py::handle x_guess) {
  const Index size = as_doubles(gradient).size();
  const std::span<const double> slope = vector_view(gradient, size);
  const qp::Rows curvature = matrix_view(hessian, size), rows = matrix_view(matrix, size);
  if (size == 0 || curvature.count != size) throw py::value_error("H has the wrong shape");
  const Index total = size + rows.count;
  std::vector<double> low(total), high(total), multipliers(total);
  join(x_lower, lower, -kInfinity, size, low);
  join(x_upper, upper, kInfinity, size, high);
  join(x_guess, guess, 0, size, multipliers);
  const qp::Constraints constraints{rows, low, high};

  Doubles x(size);
  const std::span<double> solution = writable(x);
  const qp::Summary summary = [&] {
    const py::gil_scoped_release release;
    if (!qp::is_finite(slope) || !qp::is_symmetric(curvature) || !qp::is_valid(constraints)) {
      throw py::value_error("the data are not finite, symmetric and ordered");
    }
    return qp::solve_dense({curvature.data, static_cast<std::size_t>(size * size)}, slope,
                           constraints, solution, multipliers, poll_signals(size, rows.count));
  }();
  const std::span<const double> all = multipliers;
  return py::make_tuple(static_cast<int>(summary.status), x, summary.objective,
                        to_array(all.subspan(size)), to_array(all.first(size)), summary.iterations);
}

py::tuple solve_factored(const qp::InverseFactor& factor, const Doubles& gradient,
                         const Doubles& matrix, const Doubles& lower, const Doubles& upper,
                         const Doubles& guess) {
  const Index size = factor.size();
  const qp::Rows rows = matrix_view(matrix, size);
  const Index total = size + rows.count;
  const qp::Constraints constraints{rows, view(lower, total, "lower"), view(upper, total, "upper")};
  const auto slope = view(gradient, size, "gradient"), signs = view(guess, total, "guess");
  Doubles x(size), multipliers(total);
  const std::span<double> solution = writable(x), duals = writable(multipliers);
  qp::Status status = qp::Status::kInaccurate;
  {
    const py::gil_scoped_release release;
    std::ranges::fill(solution, 0.0);
    std::ranges::fill(duals, 0.0);
    if (qp::is_finite(slope) && qp::is_valid(constraints)) {
      qp::DualActiveSet solver(factor, constraints, signs, poll_signals(size, rows.count));
      status = solver.solve(slope);
      std::ranges::copy(solver.x(), solution.begin());
      solver.write_multipliers(duals);
    }
  }
  return py::make_tuple(static_cast<int>(status), x, multipliers);
}

void bind_inverse_factor(py::module_& module) {
  using Factor = qp::InverseFactor;
  py::class_<Factor>(module, "InverseFactor")
      .def(py::init([](unsigned size) { return Factor(size); }))
      .def("extended", [](const Factor& self,
                          const Doubles& diagonal) { return self.extended(view(diagonal)); })
      .def("factor",
           [](Factor& self, const Doubles& matrix, double shift) {
             const auto values = view(matrix, self.size() * self.size(), "matrix");
             const py::gil_scoped_release release;
             return self.factor(values, std::vector<double>(self.size(), shift));
           })
      .def("update",
           [](Factor& self, const Doubles& step, const Doubles& change, double least, double most) {
             const auto s = view(step, self.size(), "step"),
                        y = view(change, self.size(), "change");
             const py::gil_scoped_release release;
             return self.update(s, y, {least, most});
           })
      .def("curvature",
           [](const Factor& self, const Doubles& step) {
             return self.curvature(view(step, self.size(), "step"));
           })
      .def("solve", &solve_factored);
}

Doubles multiply_sparse(const qp::SparseView& matrix, const Doubles& values, const Doubles& dense) {
  if (values.size() < matrix.values_needed() || dense.ndim() < 1 || dense.ndim() > 2 ||
      dense.shape(0) != matrix.width()) {
    throw py::value_error("the factors do not match the sparse matrix");
  }
  const Index count = dense.ndim() == 2 ? dense.shape(1) : 1;
  Doubles product =
      dense.ndim() == 2 ? Doubles({matrix.height(), count}) : Doubles(matrix.height());
  double* out = product.mutable_data();
  {
    const py::gil_scoped_release release;
    matrix.multiply(values.data(), dense.data(), count, out);
  }
  return product;
}

void bind_linearization(py::module_& module) {
  py::class_<qp::SparseView>(module, "SparseView")
      .def(py::init([](Index height, Index width, const Ints& rows, const Ints& columns,
                       const Ints& sources) {
        return qp::SparseView(height, width, view(rows), view(columns, rows.size(), "columns"),
                              view(sources, rows.size(), "sources"));
      }))
      .def("multiply", &multiply_sparse);
  module.def("violation", [](py::handle values, py::handle lower, py::handle upper) {
    const Index size = as_doubles(values).size();
    const auto [total, largest] = qp::violation(vector_view(values, size), vector_view(lower, size),
                                                vector_view(upper, size));
    return py::make_tuple(total, largest);
  });
  // NumPy takes several times as long on short vectors.
  module.def("largest", [](py::handle values) {
    double largest = 0;
    for (const double value : view(as_doubles(values))) {
      if (!std::isfinite(value)) return kInfinity;
      largest = std::max(largest, std::abs(value));
    }
    return largest;
  });
}

}  // namespace

void bind_qp(py::module_& module) {
  module.def("solve", &solve);
  bind_inverse_factor(module);
  bind_linearization(module);
}

}  // namespace dynopt::bindings
