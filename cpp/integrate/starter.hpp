// Consistent values at the start of a task and after each switch.
#pragma once

#include "integrate/point_solver.hpp"

namespace dynopt::integrate {

class Starter {
 public:
  explicit Starter(Workspace& workspace);

  /// Finds the slopes and algebraic variables that go with the workspace's states.
  bool settle();
  /// The same for the sensitivities, after `settle`.
  bool settle_sensitivities();

  void reset() {
    if (solver_) solver_->reset();
  }

 private:
  bool settle_explicit(Part part);
  bool settle_by_euler_steps(PointSolver& solver);
  bool take_euler_steps(PointSolver& solver);
  bool check_moves(double smooth_time, double share);

  Workspace& work_;
  std::optional<PointSolver> solver_;  // explicit systems need none
  std::vector<double> given_, moved_, scratch_, jacobian_;
  double delta_ = 0;  // the length of the Euler steps, if they were needed
};

}  // namespace dynopt::integrate
