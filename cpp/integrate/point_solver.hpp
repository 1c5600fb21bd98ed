// Solves the equations at one instant for the slopes and the algebraic variables.
#pragma once

#include "integrate/iteration_matrix.hpp"

namespace dynopt::integrate {

/// Works on the workspace's blocks. With `delta` = 0 the states are held. Otherwise they move by
/// `delta` times their slopes, which makes an implicit Euler step and suits any index.
class PointSolver {
 public:
  explicit PointSolver(Workspace& workspace);

  /// Tries the present values as the guess, then level after level with other guesses.
  bool solve(double t, double delta);

  /// Solves the linearized equations for the sensitivities.
  bool solve_sensitivities(double delta);

  /// Moves the variables of index 1 onto the equations that tie the states to each other.
  void project(Part part);

  void reset() { matrix_.reset(); }

 private:
  static constexpr int kAllLevels = -1;

  bool is_active(int variable) const {
    return level_ == kAllLevels || work_.structure.level[variable] == level_;
  }
  double& unknown(int variable);
  Point point() const;
  bool evaluate();
  double linearize();
  bool newton();
  bool widen_weights();
  double damp(double norm);
  void move(double length);
  bool try_guesses();

  Workspace& work_;
  Block& state_;
  IterationMatrix<false> matrix_;
  std::vector<double> residual_, step_, jacobian_;
  std::vector<double> base_, iterate_, guess_;  // the states, and two copies of the unknowns
  double t_ = 0, delta_ = 0;
  int level_ = kAllLevels;
  bool bounded_ = true;
};

}  // namespace dynopt::integrate
