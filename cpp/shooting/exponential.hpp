// Sensitivities from Jacobians that are held constant over short cells (Tousain et al. 1998,
// appendix): s(t + h) = exp(A h) s(t) + the integral of exp(A t) B.
#pragma once

#include "integrate/integrator.hpp"
#include "integrate/iteration_matrix.hpp"
#include "shooting/matrix.hpp"

namespace dynopt::shooting {

/// For systems of index 1 at most, whose parameters must be set.
class FrozenJacobians {
 public:
  FrozenJacobians(integrate::System& system, const integrate::Options& options);

  /// Advances the differential rows of `changes` (variables x directions) along recorded steps.
  /// `seeds` holds the varying parameters' changes. False if the system is singular on the way.
  bool advance(const integrate::Trajectory& steps, std::span<const double> seeds, double from,
               double to, int cells, Matrix& changes);

  /// Makes the algebraic rows of `changes` agree with the others at time t.
  bool complete(const integrate::Trajectory& steps, std::span<const double> seeds, double t,
                Matrix& changes);

 private:
  void move_to(const integrate::Trajectory& steps, double t);
  bool linearize(std::span<const double> seeds, int directions);
  bool exponentiate(double h);
  void apply(const double* response, const Matrix& changes, double* out) const;

  integrate::Workspace work_;
  integrate::IterationMatrix<false> matrix_;
  std::vector<int> differential_, place_;  // the differential variables, and each one's rank
  std::vector<double> jacobian_, arguments_;
  /// How slopes and algebraic variables respond to the differential variables and the directions.
  Matrix response_;
  Matrix growth_, term_, scaled_, product_;  // growth_ is [exp(A h) - I, the integral]
};

}  // namespace dynopt::shooting
