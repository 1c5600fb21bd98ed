// The restoration phase: Levenberg-Marquardt steps on the squared violation, inside the bounds.
#pragma once

#include "nlp/newton_system.hpp"

namespace dynopt {

/// Minimizes |r|^2 / (2 softness) plus a barrier, where r are the rows' residuals. With multipliers
/// r / softness this has the main iteration's Newton system, with softened rows.
class Restoration {
 public:
  enum class Progress { kContinue, kRestored, kStationary, kFailed };

  Restoration(const BarrierForm& form, NewtonSystem& newton) : form_(form), newton_(newton) {}

  void begin(Iterate& at);
  /// One iteration. `trial` and `direction` are workspace.
  Progress step(Iterate& at, Point& trial, Direction& direction);

  [[nodiscard]] double step_length() const { return length_; }

 private:
  [[nodiscard]] double merit(const Point& point) const;
  [[nodiscard]] double descent(const Iterate& at, const Direction& direction) const;

  const BarrierForm& form_;
  NewtonSystem& newton_;
  Vector zeros_, targets_;
  double first_norm_ = 0, softness_ = 0, mu_ = 0, barrier_share_ = 0, damping_ = 0, length_ = 0;
  int quiet_steps_ = 0;
};

}  // namespace dynopt
