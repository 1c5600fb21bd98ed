// The KKT solver alone, for sensitivities and tests.
#include "linalg/kkt.hpp"

#include <algorithm>

#include "bindings/bindings.hpp"

namespace dynopt::bindings {
namespace {

NlpStructure with_checked_stages(NlpStructure structure) {
  const auto is_stray = [last = structure.variables + structure.constraints](int stage) {
    return stage < kBorder || stage > last;
  };
  if (std::ranges::any_of(structure.variable_stage, is_stray) ||
      std::ranges::any_of(structure.constraint_stage, is_stray)) {
    throw py::value_error("a stage is out of range");
  }
  return structure;
}

const char* name_of(Inertia inertia) {
  if (inertia == Inertia::kCorrect) return "correct";
  return inertia == Inertia::kWrong ? "wrong" : "singular";
}

// Owns what KktSolver only borrows.
class Solver {
 public:
  explicit Solver(NlpStructure structure)
      : structure_(with_checked_stages(std::move(structure))), solver_(structure_) {}

  const char* factor(const Doubles& hessian, const Doubles& jacobian, const Doubles& primal,
                     const Doubles& dual) {
    view(hessian, structure_.hessian_rows.size(), "hessian");
    view(jacobian, structure_.jacobian_rows.size(), "jacobian");
    view(primal, structure_.variables, "primal");
    view(dual, structure_.constraints, "dual");
    values_ = {to_vector(hessian), to_vector(jacobian), to_vector(primal), to_vector(dual)};
    return name_of(solver_.factor({values_[0], values_[1], values_[2], values_[3]}));
  }

  py::tuple solve(const Doubles& right_side) {
    Doubles x =
        to_array(view(right_side, structure_.variables + structure_.constraints, "right_side"));
    const Inertia verdict = solver_.solve(writable(x));
    return py::make_tuple(name_of(verdict), x);
  }

  [[nodiscard]] py::tuple counts() const {
    const KktSolver::Counts counts = solver_.counts();
    return py::make_tuple(counts.stagewise, counts.pivoted, counts.refinements);
  }

 private:
  NlpStructure structure_;
  KktSolver solver_;
  std::vector<std::vector<double>> values_;
};

}  // namespace

void bind_kkt(py::module_& module) {
  py::class_<Solver>(module, "Solver")
      .def(py::init<NlpStructure>())
      .def("factor", &Solver::factor)
      .def("solve", &Solver::solve)
      .def("counts", &Solver::counts);
}

}  // namespace dynopt::bindings
