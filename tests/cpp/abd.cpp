#include "linalg/abd.hpp"

#include "check.hpp"
#include "staged_system.hpp"

namespace dynopt::test {
namespace {

/// Checks A x = b, or A'x = b in the basic variables.
void check_solve(const StagedSystem& system, Abd& abd, int count, bool transposed) {
  const NlpStructure& s = system.structure;
  std::vector<double> b((transposed ? s.variables : s.constraints) * count);
  std::vector<double> x((transposed ? s.constraints : s.variables) * count);
  for (std::size_t k = 0; k < b.size(); ++k) b[k] = std::sin(static_cast<double>(k));
  transposed ? abd.solve_transposed(b, x, count) : abd.solve(b, x, count);
  const auto& out = transposed ? s.jacobian_columns : s.jacobian_rows;
  const auto& in = transposed ? s.jacobian_rows : s.jacobian_columns;
  for (std::size_t k = 0; k < out.size(); ++k) {
    for (int c = 0; c < count; ++c)
      b[out[k] * count + c] -= system.values[k] * x[in[k] * count + c];
  }
  if (transposed) {
    for (const int j : abd.independent()) std::fill_n(&b[j * count], count, 0.0);
  }
  for (const double residual : b) check_near(residual, 0, 1e-8);
}

const Test solves("ABD solves with dense fronts, condensed stages and an integral row", [] {
  for (const int states : {1, 2, 3, 9, 70}) {
    StagedSystem system(states, 5);
    const int integral = system.add_row(kBorder, false);
    for (int j = 0; j < system.structure.variables; j += 3) system.add_entry(integral, j, 1);
    Abd abd(system.structure, system.equality);
    check(abd.factor(system.values) && abd.factor(system.values, true) && !abd.degraded());
    check(abd.redundant().empty() && abd.independent().size() == 4);
    for (const int count : {1, 3, 21}) {
      check_solve(system, abd, count, false);
      check_solve(system, abd, count, true);
    }
  }
});

}  // namespace
}  // namespace dynopt::test
