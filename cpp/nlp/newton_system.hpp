// The primal-dual Newton step, with the slacks and the bounds' multipliers eliminated.
#pragma once

#include "linalg/kkt.hpp"
#include "nlp/barrier.hpp"

namespace dynopt {

class NewtonSystem {
 public:
  explicit NewtonSystem(const BarrierForm& form);

  /// Starts a new run.
  void reset();

  /// Factors at the iterate, adding at least `least_shift` to the Hessian's diagonal, and more
  /// until the inertia is right (Waechter and Biegler, algorithm IC). Each row may miss its
  /// linearization by `softness` times the step in its multiplier. False if nothing helps.
  bool factor(const Iterate& at, double least_shift = 0, double softness = 0);

  /// Whether the Hessian plus `shift` is positive on the directions that the constraints allow.
  bool is_convex(const Iterate& at, double shift);

  /// The step that removes `residuals` and takes each distance times its z to its `targets` entry.
  /// Unless `checked`, its accuracy is not verified. False if there is no such step.
  bool solve(const Iterate& at, std::span<const double> residuals, std::span<const double> targets,
             bool checked, Direction& direction);

  [[nodiscard]] double shift() const { return shift_; }
  KktSolver& solver() { return kkt_; }

 private:
  void invert_distances(const Iterate& at);
  Inertia try_factor(const Iterate& at, bool same_derivatives);
  bool correct(const Iterate& at, Inertia verdict);
  void form_right_side(const Iterate& at, std::span<const double> residuals,
                       std::span<const double> targets, Vector& forces);
  void recover(const Iterate& at, std::span<const double> residuals,
               std::span<const double> targets, Direction& direction);

  const BarrierForm& form_;
  KktSolver kkt_;
  Vector inverse_distances_, primal_, dual_, solution_, row_steps_;
  std::vector<int> slack_entries_;  // of the Jacobian, those in rows with a slack
  double shift_ = 0, last_shift_ = 0, softness_ = 0;
  int shifted_in_a_row_ = 0;
  int rank_repair_ = 0;  // 1: the rows that define no variable are softened; 2: all are
};

}  // namespace dynopt
