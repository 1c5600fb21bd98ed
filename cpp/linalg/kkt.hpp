// The linear system of an interior-point step.
#pragma once

#include <memory>
#include <span>

#include "linalg/structure.hpp"

namespace dynopt {

/// The values of the symmetric matrix
///     [ H + diag(primal)        J'       ]
///     [        J           -diag(dual)   ]
/// in the order of an NlpStructure. `dual` is not negative. The arrays must stay unchanged until
/// the last solve with the factorization.
struct KktValues {
  std::span<const double> hessian, jacobian, primal, dual;
};

/// A step is a descent direction when there are as many negative eigenvalues as constraints.
enum class Inertia { kCorrect, kWrong, kSingular };

/// Factors by stages where that is stable, and with general pivoting where it is not.
class KktSolver {
 public:
  /// The structure must outlive the solver.
  explicit KktSolver(const NlpStructure& structure);
  ~KktSolver();

  /// Forgets what earlier matrices taught, so that a new run repeats exactly.
  void reset();

  /// Shares the work on large systems among threads. The results do not depend on their number.
  void set_threads(int threads);

  Inertia factor(const KktValues& values);

  /// The same, when only `primal` and `dual` differ from the last call.
  Inertia refactor(const KktValues& values);

  /// Overwrites the right-hand side, variables then constraints, with the solution. Checks the
  /// residual, refines, and factors again with pivoting if need be. Anything but kCorrect is that
  /// second factorization's verdict, and the solution is then not to be used.
  Inertia solve(std::span<double> right_side);

  /// The same with no check, for a direction that only guides a heuristic.
  void solve_unchecked(std::span<double> right_side);

  struct Counts {
    int stagewise = 0, pivoted = 0, refinements = 0;
  };
  [[nodiscard]] Counts counts() const;

 private:
  struct Impl;
  std::unique_ptr<Impl> impl_;
};

}  // namespace dynopt
