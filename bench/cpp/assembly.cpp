#include "harness.hpp"
#include "nlp/barrier.hpp"
#include "oscillator_program.hpp"

namespace dynopt::bench {
namespace {

const Benchmark assembly("assembly", [] {
  constexpr int kElements = 1000;
  const auto nlp = test::oscillator_program(kElements);
  const auto kernel = test::oscillator_kernel(Basis(Scheme::kRadau, 3), 5.0 / kElements);
  const NlpStructure& s = nlp->structure;
  const Vector x(s.variables, 0.5);
  const Vector multipliers(s.constraints, 1.0);
  Vector rows(s.constraints);
  Vector gradient(s.variables);
  Vector jacobian(s.jacobian_rows.size());
  Vector hessian(s.hessian_rows.size());
  report("assembly, values, 2 states, 1,000 elements", kElements * kernel->values->operations(),
         [&] { nlp->values(x, rows); });
  const auto entries = static_cast<double>(jacobian.size() + hessian.size());
  report("assembly, Jacobian and Hessian, 2 states, 1,000 elements",
         kElements * kernel->second->operations() + entries,
         [&] { nlp->derivatives(x, multipliers, 1, {gradient, jacobian, hessian}); });
});

}  // namespace
}  // namespace dynopt::bench
