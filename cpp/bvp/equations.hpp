// The collocation equations of a two-point boundary value problem on one mesh.
#pragma once

#include <memory>

#include "bvp/function.hpp"
#include "bvp/trajectory.hpp"
#include "linalg/abd.hpp"

namespace dynopt::bvp {

/// y' = ode(x, y, p), with conditions(y(a), y(b), p) = 0.
struct Problem {
  Function ode, conditions;
};

/// Rows are each element's slope errors times its length, and then the boundary conditions.
class Equations {
 public:
  /// For trajectories on the mesh of this one.
  Equations(const Problem& problem, const Trajectory& like);

  /// Also sets the trajectory's slopes. False if anything is not finite.
  bool evaluate(Trajectory& y, std::vector<double>& residual);

  /// Whether each slope error is below `tolerance` times 1 + |slope|, or is mere rounding.
  [[nodiscard]] bool collocated(const Trajectory& y, std::span<const double> residual,
                                double tolerance) const;
  [[nodiscard]] double condition_error(std::span<const double> residual) const;

  /// False if the Jacobian is not finite. If it is singular, steps ignore the redundant rows.
  bool factor(const Trajectory& y);
  [[nodiscard]] bool singular() const { return !abd_->redundant().empty(); }

  /// Newton's step. Returns its root mean square, with each state measured against its own range.
  double step(std::span<const double> residual, std::vector<double>& change);

  /// How much the factored Jacobian amplifies relative errors, against 1 + |y| nearby.
  double condition_number(const Trajectory& y);

 private:
  template <class Visit>
  void for_each_entry(const Trajectory& y, Visit visit) const;
  void gather_inputs(const Trajectory& y);

  const Problem& problem_;
  std::vector<double> inputs_, ends_;  // of the two functions
  std::vector<double> ode_entries_, condition_entries_, values_;
  std::vector<double> scale_;  // of each unknown
  std::unique_ptr<Abd> abd_;
};

/// How well a trajectory solves the differential equation between its points, for each element.
struct Defects {
  Defects(const Function& ode, const Trajectory& y);

  std::vector<double> relative;  // the root mean square of the slope error over 1 + |slope|
  std::vector<double> effect;    // the largest slope error times the length, over 1 + |y|
};

}  // namespace dynopt::bvp
