#include "linalg/abd.hpp"

#include <stdexcept>

#include "harness.hpp"
#include "staged_system.hpp"

namespace dynopt::bench {
namespace {

void measure(int states, int elements) {
  constexpr int kSides = 16;
  const test::StagedSystem system(states, elements);
  Abd abd(system.structure, system.equality);
  const auto factor = [&] {
    if (!abd.factor(system.values, true)) throw std::runtime_error("the system is singular");
  };
  // A dense front has 3.5 rows and 4 columns for each state, of which 3 are eliminated.
  double factor_flops = 0, solve_flops = 0;
  for (int k = 1; k <= 3 * states; ++k) {
    factor_flops += 2.0 * elements * (3.5 * states - k) * (4.0 * states - k);
    solve_flops += 2.0 * elements * (7.5 * states - 2 * k + 1);
  }
  const std::string size =
      std::to_string(states) + " states, " + std::to_string(elements) + " elements";
  report("ABD factor, " + size, factor_flops, factor);
  for (const int count : {1, kSides}) {
    std::vector<double> b(abd.constraints() * count, 1.0), x(abd.variables() * count);
    report("ABD solve for " + std::to_string(count) + ", " + size, solve_flops * count,
           [&] { abd.solve(b, x, count); });
  }
}

const Benchmark kernel("abd", [] {
  measure(2, 1000);
  measure(8, 200);
  measure(32, 20);
});

}  // namespace
}  // namespace dynopt::bench
