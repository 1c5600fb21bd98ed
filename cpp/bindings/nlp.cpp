#include "nlp/nlp.hpp"

#include <algorithm>
#include <cmath>

#include "bindings/bindings.hpp"

namespace dynopt::bindings {
namespace {

using Flags = Array<std::uint8_t>;

std::vector<int> indices(const Ints& values, std::size_t size, int least, int limit,
                         const char* name) {
  for (const int value : view(values, size, name)) {
    if (value < least || value >= limit)
      throw py::value_error(std::string(name) + " is out of range");
  }
  return to_vector(values);
}

NlpStructure make_structure(const Ints& variable_stage, const Ints& constraint_stage,
                            const Flags& dependent, const Flags& defining,
                            const Ints& jacobian_rows, const Ints& jacobian_columns,
                            const Ints& hessian_rows, const Ints& hessian_columns) {
  const auto n = static_cast<int>(variable_stage.size());
  const auto m = static_cast<int>(constraint_stage.size());
  view(dependent, n, "dependent");
  view(defining, m, "defining");
  return {n,
          m,
          indices(jacobian_rows, jacobian_rows.size(), 0, m, "jacobian_rows"),
          indices(jacobian_columns, jacobian_rows.size(), 0, n, "jacobian_columns"),
          indices(hessian_rows, hessian_rows.size(), 0, n, "hessian_rows"),
          indices(hessian_columns, hessian_rows.size(), 0, n, "hessian_columns"),
          to_vector(variable_stage),
          to_vector(constraint_stage),
          to_vector(dependent),
          to_vector(defining)};
}

void bind_structure(py::module_& module) {
  py::class_<NlpStructure> structure(module, "Structure");
  structure.def(py::init(&make_structure))
      .def_readonly("variables", &NlpStructure::variables)
      .def_readonly("constraints", &NlpStructure::constraints);
  using S = NlpStructure;
  for (const auto& [name, member] : {std::pair{"jacobian_rows", &S::jacobian_rows},
                                     {"jacobian_columns", &S::jacobian_columns},
                                     {"hessian_rows", &S::hessian_rows},
                                     {"hessian_columns", &S::hessian_columns},
                                     {"variable_stage", &S::variable_stage},
                                     {"constraint_stage", &S::constraint_stage}}) {
    structure.def_property_readonly(name,
                                    [field = member](const S& s) { return to_array(s.*field); });
  }
  for (const auto& [name, member] :
       {std::pair{"dependent", &S::dependent}, {"defining", &S::defining}}) {
    structure.def_property_readonly(
        name, [field = member](const S& s) { return to_array(s.*field).attr("astype")("bool"); });
  }
}

py::tuple values(Nlp& nlp, const Doubles& x) {
  const auto point = view(x, nlp.structure.variables, "x");
  Doubles rows(nlp.structure.constraints);
  const auto out = writable(rows);
  double objective = 0;
  {
    const py::gil_scoped_release unlocked;
    objective = nlp.values(point, out);
  }
  return py::make_tuple(objective, rows);
}

/// The gradient, the Jacobian and, if there are multipliers, the Hessian.
std::array<Doubles, 3> derive(Nlp& nlp, const Doubles& x, const Doubles* multipliers,
                              double weight) {
  const NlpStructure& s = nlp.structure;
  const auto point = view(x, s.variables, "x");
  const auto y = multipliers != nullptr ? view(*multipliers, s.constraints, "multipliers")
                                        : std::span<const double>();
  std::array<Doubles, 3> arrays{Doubles(s.variables), Doubles(std::ssize(s.jacobian_rows)),
                                Doubles(multipliers != nullptr ? std::ssize(s.hessian_rows) : 0)};
  const Derivatives out{writable(arrays[0]), writable(arrays[1]), writable(arrays[2])};
  {
    const py::gil_scoped_release unlocked;
    nlp.derivatives(point, y, weight, out);
  }
  return arrays;
}

/// What scaling needs, without the matrices passing through Python: the objective, the 1-norms of
/// its gradient and Hessian, the rows' values, and the largest entry in each row of the Jacobian.
py::tuple sizes(Nlp& nlp, const Doubles& x) {
  const NlpStructure& s = nlp.structure;
  Doubles largest(s.constraints);
  const auto rows = writable(largest);
  std::ranges::fill(rows, 0.0);
  const auto [gradient, jacobian, hessian] = derive(nlp, x, &largest, 1);
  const auto norm = [](const Doubles& entries) {
    double total = 0;
    for (const double entry : view(entries)) total += std::abs(entry);
    return total;
  };
  for (std::size_t k = 0; const double entry : view(jacobian)) {
    double& size = rows[s.jacobian_rows[k++]];
    if (std::abs(entry) > size || std::isnan(entry)) size = std::abs(entry);
  }
  const py::tuple point = values(nlp, x);
  return py::make_tuple(point[0], norm(gradient), norm(hessian), point[1], largest);
}

void bind_program(py::module_& module) {
  py::class_<Nlp> program(module, "Program", py::dynamic_attr());
  program.attr("engine") = py::none();
  program.def_readonly("structure", &Nlp::structure)
      .def("values", values)
      .def("sizes", sizes)
      .def("derivatives",
           [](Nlp& nlp, const Doubles& x) {
             const auto arrays = derive(nlp, x, nullptr, 0);
             return py::make_tuple(arrays[0], arrays[1]);
           })
      .def("hessian", [](Nlp& nlp, const Doubles& x, const Doubles& multipliers, double weight) {
        return derive(nlp, x, &multipliers, weight)[2];
      });
  using Size = int NlpStructure::*;
  const Size n = &NlpStructure::variables;
  const Size m = &NlpStructure::constraints;
  for (const auto& [name, member, count] : {std::tuple{"lower", &Nlp::lower, n},
                                            {"upper", &Nlp::upper, n},
                                            {"row_lower", &Nlp::row_lower, m},
                                            {"row_upper", &Nlp::row_upper, m}}) {
    program.def_property(
        name, [field = member](const Nlp& nlp) { return to_array(nlp.*field); },
        [field = member, size = count](Nlp& nlp, const Doubles& bounds) {
          view(bounds, nlp.structure.*size, "bounds");
          nlp.*field = to_vector(bounds);
        });
  }
}

}  // namespace

void bind_nlp(py::module_& module) {
  bind_structure(module);
  bind_program(module);
  bind_interior_point(module);
  bind_rollout(module);
}

}  // namespace dynopt::bindings
