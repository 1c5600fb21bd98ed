#include "linalg/kkt.hpp"

#include <stdexcept>

#include "harness.hpp"
#include "kkt_system.hpp"

namespace dynopt::bench {
namespace {

// The count is of the useful work: each entry, and the dense recursion, for every state and
// control.
double operations(const test::KktShape& shape, const test::KktSystem& system) {
  const double width = shape.states + 3.0 * shape.controls;
  const auto entries = static_cast<double>(system.jacobian.size() + system.hessian.size());
  return 4 * entries * (width + 2) + 3 * shape.states * width * width * shape.elements;
}

void measure(const std::string& name, const test::KktShape& shape, bool pivoted = false) {
  test::KktSystem system(shape, 1);
  if (pivoted) std::ranges::fill(system.dual, 1e-8);
  const std::vector<double> right_side = system.random_vector();
  std::vector<double> x;
  const auto step = [&](KktSolver& solver) {
    x = right_side;
    if (solver.factor(system.values()) != Inertia::kCorrect ||
        solver.solve(x) != Inertia::kCorrect || (solver.counts().pivoted > 0) != pivoted) {
      throw std::runtime_error("the KKT benchmark left its path: " + name);
    }
  };
  const std::string label = std::string(pivoted ? "Pivoted" : "Stagewise") + " KKT, " + name +
                            ", " + std::to_string(shape.elements) + " elements: ";
  KktSolver solver(system.structure);
  report(label + "factor and solve", operations(shape, system), [&] { step(solver); });
  report(label + "with the analysis", operations(shape, system), [&] {
    KktSolver fresh(system.structure);
    step(fresh);
  });
}

const test::KktShape kSmall{.elements = 1000};
const test::KktShape kTerminal{.elements = 1000, .states = 4, .terminal = 4};
const test::KktShape kColumn{.elements = 50, .states = 32, .algebraics = 32};
const test::KktShape kPlant{.elements = 20, .states = 100, .algebraics = 3700, .controls = 5};

const Benchmark small("kkt stagewise small", [] { measure("2 states", kSmall); });
const Benchmark terminal("kkt stagewise terminal", [] { measure("4 fixed states", kTerminal); });
const Benchmark column("kkt stagewise column", [] { measure("32 + 32 variables", kColumn); });
const Benchmark plant("kkt stagewise plant", [] { measure("100 + 3700 variables", kPlant); });
const Benchmark pivoted("kkt pivoted", [] {
  measure("2 states", kSmall, true);
  measure("4 fixed states", kTerminal, true);
  measure("32 + 32 variables", kColumn, true);
});

}  // namespace
}  // namespace dynopt::bench
