#include <string>

#include "harness.hpp"
#include "reaction_chain.hpp"

namespace dynopt::bench {
namespace {

using namespace integrate;

void measure(Method method, int cells, int directions) {
  const TracedModel model = test::reaction_chain(cells);
  TracedSystem system(model);
  Integrator integrator(system, test::tolerances(method, cells, 1e-8), directions);
  const std::vector<double> parameters{2.0}, seeds(directions, 1.0);
  std::vector<double> state(cells), sensitivities(cells * directions);
  Task task;
  task.end = 10;
  task.parameters = parameters;
  task.parameter_seeds = seeds;
  task.state = state;
  task.sensitivities = sensitivities;
  Counts counts;
  const auto work = [&] {
    for (int i = 0; i < cells; ++i) state[i] = 1 + i % 2;
    std::ranges::fill(sensitivities, 0.0);
    counts = integrator.integrate(task).counts;
  };
  work();
  // For each cell: 8 operations in a residual and 5 in its tridiagonal solve, 4 in a Jacobian, 3 in
  // a factorization, and about 25 in each stage of a step's own formulas.
  const int stages = method == Method::kRadau ? 3 : 1;
  const auto operations = 13 * counts.residuals + 4 * counts.jacobians + 3 * counts.factorizations +
                          counts.steps * stages * (25 + (25 + 13) * directions);
  report(std::string(stages == 3 ? "Radau, " : "BDF, ") + std::to_string(cells) + " variables, " +
             std::to_string(directions) + " sensitivities, " + std::to_string(counts.steps) +
             " steps",
         static_cast<double>(operations) * cells, work);
}

const Benchmark kIntegrators("Integrators", [] {
  for (const Method method : {Method::kRadau, Method::kBdf}) {
    for (const int cells : {2, 8, 100}) {
      for (const int directions : {0, 16}) measure(method, cells, directions);
    }
  }
});

}  // namespace
}  // namespace dynopt::bench
