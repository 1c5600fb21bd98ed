#include "linalg/kkt.hpp"

#include "check.hpp"
#include "kkt_system.hpp"

namespace dynopt::test {
namespace {

const KktShape kShapes[] = {
    {.elements = 1},
    {.elements = 9},
    {.elements = 30, .states = 4, .terminal = 4},
    {.elements = 7, .states = 3, .algebraics = 6, .controls = 2, .hold = 1, .path = 2},
    {.elements = 13, .states = 3, .hold = 4, .parameters = 2, .terminal = 1},
    {.elements = 11, .parameters = 1, .integrals = 2, .periodic = true},
    {.elements = 6, .states = 21, .algebraics = 21},
    {.elements = 10, .controls = 0, .parameters = 3},
};

// Solves for a known answer, and returns the largest error.
double solution_error(KktSystem& system, KktSolver& solver) {
  const std::vector<double> wanted = system.random_vector();
  std::vector<double> x(wanted.size());
  system.for_each_entry([&](int i, int j, double value) { x[i] += value * wanted[j]; });
  check(solver.solve(x) == Inertia::kCorrect, "solve");
  double error = 0;
  for (int i = 0; i < system.size(); ++i) error = std::max(error, std::abs(x[i] - wanted[i]));
  return error;
}

const Test pivoted("kkt: the general path solves systems with dual terms on every row", [] {
  for (const KktShape& shape : kShapes) {
    KktSystem system(shape, 1);
    for (double& dual : system.dual) dual += 1e-3;
    KktSolver solver(system.structure);
    check(solver.factor(system.values()) == Inertia::kCorrect);
    check_near(solution_error(system, solver), 0, 1e-8);
    check(solver.counts().pivoted == 1 && solver.counts().refinements == 0);
  }
});

const Test staged("kkt: staged systems are solved by stages", [] {
  for (const KktShape& shape : kShapes) {
    KktSystem system(shape, 2);
    KktSolver solver(system.structure);
    check(solver.factor(system.values()) == Inertia::kCorrect);
    check_near(solution_error(system, solver), 0, 1e-7);
    check(solver.counts().pivoted == 0, std::to_string(shape.elements));
  }
});

const Test concave("kkt: negative curvature is reported, and cured by a shift", [] {
  for (KktShape shape : kShapes) {
    shape.curvature = -3;
    KktSystem system(shape, 3);
    KktSolver solver(system.structure);
    check(solver.factor(system.values()) == Inertia::kWrong);
    for (double& primal : system.primal) primal += 6;
    check(solver.refactor(system.values()) == Inertia::kCorrect);
    check_near(solution_error(system, solver), 0, 1e-7);
  }
});

std::vector<double> solve_fresh(KktSolver& solver, const KktSystem& system) {
  std::vector<double> x(system.size(), 1.0);
  check(solver.factor(system.values()) == Inertia::kCorrect);
  check(solver.solve(x) == Inertia::kCorrect);
  return x;
}

const Test threaded("kkt: threads change no digit", [] {
  KktSystem system({.elements = 203, .states = 6, .algebraics = 6, .terminal = 1, .path = 1}, 4);
  KktSolver single(system.structure);
  KktSolver shared(system.structure);
  shared.set_threads(3);
  for (int round = 0; round < 3; ++round) {
    for (double& value : system.jacobian) value *= 1 + 0.01 * system.draw();
    check(solve_fresh(single, system) == solve_fresh(shared, system));
  }
  for (double& primal : system.primal) primal = -3;
  check(shared.refactor(system.values()) == Inertia::kWrong);
  check(shared.counts().pivoted == 0);
});

const Test repeated("kkt: a reset solver repeats a new one exactly", [] {
  for (const double dual : {0.0, 1e-3}) {
    KktSystem other({.states = 3, .algebraics = 3, .path = 1}, 5);
    KktSystem system({.states = 3, .algebraics = 3, .path = 1}, 6);
    for (double& value : other.jacobian) value *= 1 + 0.5 * other.draw();
    for (double& term : other.dual) term += dual;
    for (double& term : system.dual) term += dual;
    KktSolver used(system.structure);
    KktSolver unused(system.structure);
    solve_fresh(used, other);
    used.reset();
    check(solve_fresh(used, system) == solve_fresh(unused, system));
  }
});

}  // namespace
}  // namespace dynopt::test
