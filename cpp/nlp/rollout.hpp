// A rough simulation, which gives an optimizer its first trajectory and the sizes of its variables.
#pragma once

#include <span>
#include <vector>

#include "expr/tape.hpp"
#include "linalg/sparse_lu.hpp"

namespace dynopt {

/// Implicit Euler with a loose error control and a fixed budget of work. Where an accurate
/// integrator would stop, it carries on: it needs no consistent start, and it keeps to the bounds.
class Rollout {
 public:
  /// The tape's inputs start with the states and the algebraic variables, and hold the states'
  /// rates from `first_rate` on. Its outputs are the residuals, then slopes, of which slope k is
  /// that of residual `rows[k]` with respect to input `columns[k]`.
  struct System {
    const Tape& tape;
    int states, first_rate;
    std::span<const int> rows, columns;
    std::span<const double> lower, upper;  // of the states and the algebraic variables
  };

  explicit Rollout(const System& system);

  /// `table` has a row of inputs for each time. From the second row on, the states and algebraic
  /// variables are overwritten. Returns how many rows hold a trajectory.
  int run(std::span<const double> times, std::span<double> table);

 private:
  bool cross(const double* from, const double* to, double interval);
  bool solve_step(double length);
  double error(double length);

  System system_;
  int size_;
  std::vector<int> entries_;  // the slopes that belong to Newton's matrix
  SparseLu<double> lu_;
  TapeRunner runner_;
  std::vector<double> values_, rates_, sizes_, matrix_, correction_;
  double share_ = 0;  // of an interval, for the next step
  int budget_ = 0;
};

}  // namespace dynopt
