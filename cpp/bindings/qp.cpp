#include <algorithm>
#include <limits>

#include "bindings/qp.hpp"
#include "qp/dense_qp.hpp"
#include "qp/input_checks.hpp"
#include "qp/subproblem.hpp"

namespace dynopt::bindings {
namespace {

using qp::Index;

constexpr double kInfinity = std::numeric_limits<double>::infinity();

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

py::tuple solve_dense_qp(py::handle hessian, py::handle gradient, py::handle matrix,
                         py::handle lower, py::handle upper, py::handle x_lower, py::handle x_upper,
                         py::handle guess, py::handle x_guess) {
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
    status = qp::solve_factored(factor, slope, constraints, signs, solution, duals,
                                poll_signals(size, rows.count));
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
           [](Factor& self, py::handle step, py::handle change, double least, double most) {
             const auto s = vector_view(step, self.size()), y = vector_view(change, self.size());
             const py::gil_scoped_release release;
             return self.update(s, y, {least, most});
           })
      .def("curvature",
           [](const Factor& self, py::handle step) {
             return self.curvature(vector_view(step, self.size()));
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

void bind_sparse_view(py::module_& module) {
  py::class_<qp::SparseView>(module, "SparseView")
      .def(py::init([](Index height, Index width, const Ints& rows, const Ints& columns,
                       const Ints& sources) {
        return qp::SparseView(height, width, view(rows), view(columns, rows.size(), "columns"),
                              view(sources, rows.size(), "sources"));
      }))
      .def("multiply", &multiply_sparse);
}

}  // namespace

void bind_qp(py::module_& module) {
  module.def("solve", &solve_dense_qp);
  bind_inverse_factor(module);
  bind_sparse_view(module);
  bind_sqp_steps(module);
}

}  // namespace dynopt::bindings
