// The dual active-set method for a strictly convex quadratic program.
#pragma once

#include <functional>
#include <span>
#include <vector>

#include "qp/active_basis.hpp"
#include "qp/inverse_factor.hpp"

namespace dynopt::qp {

/// lower <= (x, rows x) <= upper: the variables' own bounds come first, as do their multipliers.
struct Constraints {
  Rows rows;
  std::span<const double> lower, upper;
};

enum class Status { kOptimal, kInfeasible, kUnbounded, kInaccurate, kIterationLimit, kNonconvex };

/// Called now and then during a solve, which it may end by throwing. May be empty.
using Poll = std::function<void()>;

/// Minimizes x' B x / 2 + gradient' x by the method of Goldfarb and Idnani (1983), given the
/// inverse Cholesky factor J of B as in Schmid and Biegler (1994).
///
/// With x = J y the Hessian is the identity. Only constraints found violated are ever carried into
/// those coordinates, and a row is not even evaluated until x has moved far enough to reach it.
class DualActiveSet {
 public:
  /// Starts at x = 0. The equalities are active, and so is each upper or lower bound whose
  /// multiplier in `guess` (may be empty) is positive or negative. The factor and the constraints'
  /// arrays must outlive the solver.
  DualActiveSet(const InverseFactor& factor, const Constraints& constraints,
                std::span<const double> guess, Poll poll = {});

  /// Moves to the optimum, given the Lagrangian's gradient at the present point and multipliers.
  /// At first that is the objective's gradient; later calls refine the answer.
  Status solve(std::span<const double> gradient);

  [[nodiscard]] std::span<const double> x() const { return x_; }
  /// Positive at an upper bound and negative at a lower one.
  void write_multipliers(std::span<double> multipliers) const;
  /// The number of constraints that entered or left the active set after the start.
  [[nodiscard]] int iterations() const { return iterations_; }

 private:
  /// One side of a constraint: sign * (value - bound) <= 0.
  struct Side {
    Index index;
    double sign;
    double excess = 0;      // the left side, at the present point
    double tolerance = 0;   // the excess that rounding explains
    double norm = 0;        // of the normal
    double multiplier = 0;  // not negative, except for an equality
  };
  /// What lets the scan pass over a constraint.
  struct Watch {
    double norm = 1;
    double safe_until = -1;        // the distance that x must have travelled to violate it
    int implied_at[2] = {-1, -1};  // the iteration whose active set implies its lower, upper side
    bool active = false;
  };

  [[nodiscard]] double value(Index index) const;
  [[nodiscard]] double bound(const Side& side) const;
  [[nodiscard]] bool is_equality(Index index) const;
  [[nodiscard]] double* normal(Index candidate) { return &normals_[candidate * factor_.stride()]; }
  [[nodiscard]] bool is_independent(const Side& side, double squared_remainder) const;
  [[nodiscard]] bool is_implied(const Side& side, double tolerance) const;
  [[nodiscard]] Index first_to_leave(double& step) const;

  void start_from(std::span<const double> guess);
  void transform_candidates();
  void activate(const Side& side, const double* remainder, double squared_norm);
  void deactivate(Index position, double* remainder = nullptr);
  void settle(std::span<const double> gradient);
  void restore_active();
  void move();
  bool find_candidates(Index most);
  Index add_candidates();
  bool add(Side side, double* remainder);

  const InverseFactor& factor_;
  Constraints constraints_;
  Poll poll_;
  Index size_;
  ActiveBasis basis_;
  std::vector<Side> active_, candidates_;
  std::vector<Watch> watches_;
  std::vector<double> x_, normals_;
  std::vector<double> pending_;  // the change of y that x does not yet reflect
  std::vector<double> step_, coordinates_, weights_, products_;
  double travelled_ = 0;
  int iterations_ = 0;
};

}  // namespace dynopt::qp
