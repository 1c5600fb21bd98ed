// The KKT solver alone, for tests.
#include "linalg/kkt.hpp"

#include <algorithm>

#include "bindings/bindings.hpp"

namespace dynopt::bindings {
namespace {

std::vector<int> checked(const Ints& array, py::ssize_t size, int low, int high, const char* name) {
  const auto values = view(array, size, name);
  if (std::ranges::any_of(values, [&](int value) { return value < low || value >= high; })) {
    throw py::value_error(std::string(name) + " has a value out of range");
  }
  return to_vector(array);
}

NlpStructure make_kkt_structure(const Ints& jacobian_rows, const Ints& jacobian_columns,
                                const Ints& hessian_rows, const Ints& hessian_columns,
                                const Ints& variable_stage, const Ints& constraint_stage,
                                const Ints& dependent, const Ints& defining) {
  const int n = static_cast<int>(variable_stage.size());
  const int m = static_cast<int>(constraint_stage.size());
  const auto flags = [](const std::vector<int>& values) {
    return std::vector<std::uint8_t>(values.begin(), values.end());
  };
  return {n,
          m,
          checked(jacobian_rows, jacobian_rows.size(), 0, m, "jacobian_rows"),
          checked(jacobian_columns, jacobian_rows.size(), 0, n, "jacobian_columns"),
          checked(hessian_rows, hessian_rows.size(), 0, n, "hessian_rows"),
          checked(hessian_columns, hessian_rows.size(), 0, n, "hessian_columns"),
          checked(variable_stage, n, kBorder, n + m + 1, "variable_stage"),
          checked(constraint_stage, m, kBorder, n + m + 1, "constraint_stage"),
          flags(checked(dependent, n, 0, 2, "dependent")),
          flags(checked(defining, m, 0, 2, "defining"))};
}

const char* name_of(Inertia inertia) {
  if (inertia == Inertia::kCorrect) return "correct";
  return inertia == Inertia::kWrong ? "wrong" : "singular";
}

// Owns what KktSolver only borrows.
class Solver {
 public:
  explicit Solver(NlpStructure structure) : structure_(std::move(structure)), solver_(structure_) {}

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
      .def(py::init([](const Ints& jacobian_rows, const Ints& jacobian_columns,
                       const Ints& hessian_rows, const Ints& hessian_columns,
                       const Ints& variable_stage, const Ints& constraint_stage,
                       const Ints& dependent, const Ints& defining) {
        return std::make_unique<Solver>(
            make_kkt_structure(jacobian_rows, jacobian_columns, hessian_rows, hessian_columns,
                               variable_stage, constraint_stage, dependent, defining));
      }))
      .def("factor", &Solver::factor)
      .def("solve", &Solver::solve)
      .def("counts", &Solver::counts);
}

}  // namespace dynopt::bindings
