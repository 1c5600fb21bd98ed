#include "nlp/interior_point.hpp"

#include "check.hpp"
#include "nlp/rollout.hpp"
#include "oscillator_program.hpp"

namespace dynopt::test {
namespace {

const Test quadrature("collocation weights integrate polynomials up to the scheme's degree", [] {
  for (const Scheme scheme : {Scheme::kRadau, Scheme::kLegendre}) {
    for (int points = 1; points <= Basis::kMaxPoints; ++points) {
      const Basis basis(scheme, points);
      const int degree = 2 * points - (scheme == Scheme::kRadau ? 2 : 1);
      double total = 0;
      for (int j = 0; j < points; ++j)
        total += basis.weights[j] * std::pow(basis.nodes[j + 1], degree);
      check_near(total, 1.0 / (degree + 1), 1e-14);
    }
  }
});

const Test optimum("interior point reaches Van der Pol's optimum, cold and warm", [] {
  const auto nlp = oscillator_program(9);
  InteriorPoint method(*nlp);
  const InteriorPointResult cold = method.minimize(Vector(nlp->lower.size(), 0.5), {}, {});
  check(cold.status == Status::kOptimal);
  check_near(cold.log.back().objective * 5 / 9, 2.952759, 1e-6);  // IPOPT's value on this mesh
  const InteriorPointResult warm = method.minimize(cold.x, cold.multipliers, {});
  check(warm.status == Status::kOptimal && warm.iterations <= 2);
});

const Test infeasible("interior point finds an unreachable end value infeasible", [] {
  const auto nlp = oscillator_program(5);
  nlp->upper[nlp->upper.size() - 2] = -2;  // at a speed above -0.4 it falls to -1 at most
  const InteriorPointResult result =
      InteriorPoint(*nlp).minimize(Vector(nlp->lower.size(), 0.5), {}, {});
  check(result.status == Status::kInfeasible && result.restorations > 0);
});

const Test rollout("a rollout follows exponential decay roughly", [] {
  Graph g;
  const Nodes inputs{g.symbol(), g.symbol()};
  const Tape tape(g, inputs, Nodes{g.add(inputs[0], inputs[1]), Graph::kOne, Graph::kOne});
  const std::vector rows{0, 0};
  const std::vector columns{0, 1};
  const Vector lower{-HUGE_VAL};
  const Vector upper{HUGE_VAL};
  Vector table{1, 0, 0, 0, 0, 0};
  check(Rollout({tape, 1, 1, rows, columns, lower, upper}).run(Vector{0, 0.5, 1}, table) == 3);
  check_near(table[4], std::exp(-1.0), 0.06);
});

}  // namespace
}  // namespace dynopt::test
