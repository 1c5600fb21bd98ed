#include "bindings/bvp.hpp"

#include <algorithm>

#include "bvp/solver.hpp"

namespace dynopt::bindings {
namespace {

/// The solver runs without the GIL, and takes it only to evaluate.
bvp::Function::Evaluate as_evaluate(const py::handle callable) {
  if (callable.is_none()) return {};
  return [callable](std::span<const double> in, int points, std::span<double> out) {
    const py::gil_scoped_acquire held;
    if (PyErr_CheckSignals() != 0) throw py::error_already_set();
    const Doubles inputs({std::ssize(in) / points, py::ssize_t{points}}, in.data());
    const auto result = callable(inputs).cast<Doubles>();
    std::ranges::copy(view(result, out.size(), "the function's result"), out.begin());
  };
}

/// From a tuple (values, derivatives or None, rows, columns), which must outlive the result.
bvp::Function as_function(const py::tuple& parts, int outputs, int first_input, int inputs) {
  bvp::Function function{outputs, as_evaluate(parts[0]), as_evaluate(parts[1]),
                         to_vector(parts[2].cast<Ints>()), to_vector(parts[3].cast<Ints>())};
  const auto within = [](const std::vector<int>& indices, int low, int end) {
    return std::ranges::all_of(indices, [&](int index) { return index >= low && index < end; });
  };
  if (function.rows.size() != function.columns.size() || !within(function.rows, 0, outputs) ||
      !within(function.columns, first_input, inputs)) {
    throw py::value_error("a Jacobian's pattern does not fit its function");
  }
  return function;
}

bvp::Result solve_bvp(const py::tuple& ode, const py::tuple& conditions, const Doubles& mesh,
                      const Doubles& values, const Doubles& parameters, double tolerance,
                      double condition_tolerance, int max_nodes, const py::function& report) {
  if (mesh.size() < 2 || values.ndim() != 2 || values.shape(0) != mesh.size() ||
      values.shape(1) < 1) {
    throw py::value_error("the guess must have a row for each of at least two nodes");
  }
  const int n = static_cast<int>(values.shape(1)), k = static_cast<int>(parameters.size());
  const bvp::Problem problem{as_function(ode, n, 1, 1 + n + k),
                             as_function(conditions, n + k, 0, 2 * n + k)};
  const auto tell = [&report](int nodes, double residual, double condition_error) {
    const py::gil_scoped_acquire held;
    report(nodes, residual, condition_error);
  };
  const py::gil_scoped_release released;
  return bvp::solve(problem,
                    bvp::Trajectory::polygon(to_vector(mesh), view(values), view(parameters)),
                    {tolerance, condition_tolerance, max_nodes, tell});
}

}  // namespace

void bind_bvp(py::module_& module) {
  using bvp::Result;
  const auto array = [](auto member) {
    return
        [member](const Result& result) { return to_array(std::invoke(member, result.trajectory)); };
  };
  py::class_<Result>(module, "BvpResult")
      .def_property_readonly("verdict", [](const Result& r) { return static_cast<int>(r.verdict); })
      .def_property_readonly("mesh", array(&bvp::Trajectory::mesh))
      .def_property_readonly("unknowns", array(&bvp::Trajectory::unknowns))
      .def_property_readonly("slopes", array(&bvp::Trajectory::slopes))
      .def_property_readonly("coefficients", array(&bvp::Trajectory::coefficients))
      .def_property_readonly("residuals", [](const Result& r) { return to_array(r.residuals); })
      .def_readonly("meshes", &Result::meshes)
      .def_readonly("error", &Result::error)
      .def_readonly("condition_number", &Result::condition_number);
  module.def("solve_bvp", &solve_bvp);
  module.attr("BVP_STEPS") = bvp::kSteps;
}

}  // namespace dynopt::bindings
