#include <string>

#include "constructed_qp.hpp"
#include "harness.hpp"

namespace dynopt::bench {
namespace {

const Benchmark kQp("QP", [] {
  for (const qp::Index size : {20, 100, 500}) {
    const test::ConstructedQp problem(size);
    const std::string label = ", " + std::to_string(size) + " variables";
    const double n = size, active = n / 2;
    qp::InverseFactor factor(size);
    report("inverse Cholesky factor" + label, 2 * n * n * n / 3,
           [&] { factor.factor(problem.hessian); });

    // The least work: each active normal is transformed and orthogonalized, each row evaluated.
    const double flops = active * n * n + 2 * n * active * active + 4 * n * n;
    const auto solve = [&](std::span<const double> guess) {
      qp::DualActiveSet(factor, problem.constraints(), guess).solve(problem.gradient);
    };
    report("active set, cold" + label, flops, [&] { solve({}); });
    report("active set, warm" + label, flops, [&] { solve(problem.multipliers); });
    report("BFGS update" + label, 8 * n * n,
           [&] { factor.update(problem.solution, problem.solution); });
  }
});

}  // namespace
}  // namespace dynopt::bench
