#include <algorithm>
#include <optional>

#include "bindings/bindings.hpp"
#include "bindings/bvp.hpp"
#include "linalg/abd.hpp"
#include "linalg/gmres.hpp"
#include "linalg/sparse_lu.hpp"

namespace dynopt::bindings {
namespace {

using Flags = Array<std::uint8_t>;

std::unique_ptr<Abd> make_abd(const Ints& rows, const Ints& columns, const Ints& variable_stage,
                              const Ints& constraint_stage, const Flags& dependent,
                              const Flags& defining, const Flags& equality) {
  NlpStructure structure;
  structure.variables = static_cast<int>(variable_stage.size());
  structure.constraints = static_cast<int>(constraint_stage.size());
  structure.jacobian_rows = to_vector(rows);
  structure.jacobian_columns = to_vector(columns);
  structure.variable_stage = to_vector(variable_stage);
  structure.constraint_stage = to_vector(constraint_stage);
  structure.dependent = to_vector(dependent);
  structure.defining = to_vector(defining);
  const py::gil_scoped_release released;
  return std::make_unique<Abd>(structure, view(equality));
}

template <bool Transposed>
Doubles solve_abd(Abd& abd, const Doubles& sides) {
  const int in_rows = Transposed ? abd.variables() : abd.constraints();
  if (sides.ndim() < 1 || sides.ndim() > 2 || sides.shape(0) != in_rows) {
    throw py::value_error("the right-hand side must have " + std::to_string(in_rows) + " rows");
  }
  std::vector<py::ssize_t> shape(sides.shape(), sides.shape() + sides.ndim());
  shape[0] = Transposed ? abd.constraints() : abd.variables();
  const int count = shape.size() == 2 ? static_cast<int>(shape[1]) : 1;
  Doubles solutions(shape);
  const auto out = writable(solutions);
  {
    const py::gil_scoped_release released;
    Transposed ? abd.solve_transposed(view(sides), out, count) : abd.solve(view(sides), out, count);
  }
  return solutions;
}

Doubles null_space(Abd& abd) {
  Doubles z({py::ssize_t{abd.variables()}, std::ssize(abd.independent())});
  const auto out = writable(z);
  {
    const py::gil_scoped_release released;
    abd.null_space(out);
  }
  return z;
}

void bind_abd(py::module_& module) {
  py::class_<Abd>(module, "Abd")
      .def(py::init(&make_abd), py::arg("rows"), py::arg("columns"), py::arg("variable_stage"),
           py::arg("constraint_stage"), py::arg("dependent"), py::arg("defining"),
           py::arg("equality"))
      .def(
          "factor",
          [](Abd& abd, const Doubles& values, bool keep_basis) {
            const py::gil_scoped_release released;
            return abd.factor(view(values), keep_basis);
          },
          py::arg("values"), py::arg("keep_basis") = false)
      .def("degraded", &Abd::degraded, py::call_guard<py::gil_scoped_release>())
      .def("solve", &solve_abd<false>)
      .def("solve_transposed", &solve_abd<true>)
      .def("null_space", &null_space)
      .def(
          "condition",
          [](Abd& abd, const std::optional<Doubles>& sizes) {
            const auto used = sizes ? to_vector(*sizes) : std::vector(abd.variables(), 1.0);
            const py::gil_scoped_release released;
            return abd.condition(used);
          },
          py::arg("sizes") = py::none())
      .def_property_readonly("independent", [](const Abd& a) { return to_array(a.independent()); })
      .def_property_readonly("redundant", [](const Abd& a) { return to_array(a.redundant()); });
}

/// A square matrix as triplets, whose factors can serve GMRES as a preconditioner.
struct SparseMatrix {
  SparseMatrix(int order, const Ints& entry_rows, const Ints& entry_columns)
      : size(order),
        pattern(order, order, view(entry_rows), view(entry_columns)),
        values(pattern.column.size()) {}

  void assign(const Doubles& triplet_values) {
    const auto given = view(triplet_values, pattern.slot.size(), "the matrix");
    std::ranges::fill(values, 0.0);
    for (std::size_t k = 0; k < given.size(); ++k) values[pattern.slot[k]] += given[k];
  }

  int size;
  SparsePattern pattern;
  std::vector<double> values;
};

/// Runs without the GIL, and takes it only to call Python.
LinearOperator as_operator(const py::object& object, std::size_t size) {
  if (object.is_none()) return {};
  const auto require_size = [&](int order) {
    if (static_cast<std::size_t>(order) != size) throw py::value_error("the sizes do not agree");
  };
  if (py::isinstance<SparseMatrix>(object)) {
    const auto* matrix = object.cast<const SparseMatrix*>();
    require_size(matrix->size);
    return [matrix, calls = 0](std::span<const double> x, std::span<double> y) mutable {
      constexpr int kCallsBetweenSignalChecks = 64;
      matrix->pattern.multiply(matrix->values, x, y);
      if (++calls % kCallsBetweenSignalChecks != 0) return;
      const py::gil_scoped_acquire held;
      if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    };
  }
  return [&object](std::span<const double> x, std::span<double> y) {
    const py::gil_scoped_acquire held;
    const auto product = object(to_array(x)).cast<Doubles>();
    std::ranges::copy(view(product, y.size(), "the product"), y.begin());
  };
}

py::tuple run_gmres(const py::object& matrix, const py::object& preconditioner, const Doubles& b,
                    double tolerance, int restart, int max_iterations) {
  if (matrix.is_none() || restart < 1) throw py::value_error("GMRES needs a matrix and a restart");
  const LinearOperator multiply = as_operator(matrix, b.size());
  const LinearOperator precondition = as_operator(preconditioner, b.size());
  Doubles x(b.size()), residual(b.size());
  const auto x_out = writable(x), residual_out = writable(residual);
  int iterations = 0;
  {
    const py::gil_scoped_release released;
    iterations = gmres(multiply, precondition, view(b), x_out, residual_out,
                       {tolerance, restart, max_iterations});
  }
  return py::make_tuple(x, residual, iterations);
}

void bind_sparse(py::module_& module) {
  using Lu = SparseLu<double>;
  py::class_<SparseMatrix>(module, "SparseMatrix")
      .def(py::init<int, const Ints&, const Ints&>())
      .def("assign", &SparseMatrix::assign);
  py::class_<Lu>(module, "SparseLu")
      .def(py::init([](int size, const Ints& rows, const Ints& columns) {
        return Lu(size, view(rows), view(columns));
      }))
      .def("factor",
           [](Lu& lu, const Doubles& values) {
             const py::gil_scoped_release released;
             return lu.factor(view(values));
           })
      .def("solve",
           [](Lu& lu, const Doubles& right_side) {
             if (!lu.factored()) throw py::value_error("the matrix has not been factored");
             Doubles x = to_array(view(right_side, lu.size(), "the right-hand side"));
             lu.solve(writable(x));
             return x;
           })
      .def_property_readonly("nonzeros", &Lu::nonzeros)
      .def_property_readonly(
          "fault", [](const Lu& lu) { return std::pair(lu.fault().row, lu.fault().column); });
  module.def("gmres", &run_gmres, py::arg("matrix"), py::arg("preconditioner"), py::arg("b"),
             py::arg("tolerance"), py::arg("restart"), py::arg("max_iterations"));
}

}  // namespace

void bind_linalg(py::module_& module) {
  bind_abd(module);
  bind_sparse(module);
  bind_bvp(module);
}

}  // namespace dynopt::bindings
