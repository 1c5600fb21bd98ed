// Integrates and differentiates one piece at a time.
#pragma once

#include <map>
#include <memory>

#include "shooting/exponential.hpp"
#include "shooting/plan.hpp"

namespace dynopt::shooting {

/// A piece with the values of its variables at the start, and of its parameters.
struct Shot {
  int piece;
  std::span<const double> start, parameters;
};

/// The workspace of one thread. A result depends on its shot alone, not on earlier ones. Methods
/// return false if the integration failed, and `outcome` then says why.
class PieceRunner {
 public:
  /// The plan's tolerances are multiplied by `coarseness`.
  PieceRunner(const Plan& plan, double coarseness, std::function<void()> poll);

  /// Sets `values` and `end`, and appends to `steps` if that is given.
  bool integrate(const Shot& shot, integrate::Trajectory* steps = nullptr);

  /// Also sets `slopes`: the outputs' derivatives along the columns of `basis`, which has a row for
  /// each input.
  bool linearize(const Shot& shot, const Matrix& basis, Rule rule);

  /// The shot moved by `step` along a column of the basis. It is valid until the next call.
  Shot moved(const Shot& shot, const Matrix& basis, int column, double step);
  /// 1 or -1: the way along a column that leads away from the nearest bounds.
  double inward(const Shot& shot, const Matrix& basis, int column) const;

  std::vector<double> values;  // the outputs
  std::vector<double> end;     // all variables
  Matrix slopes;
  integrate::Outcome outcome;
  integrate::Counts counts;

 private:
  struct Stage {
    explicit Stage(const integrate::TracedModel& model) : system(model) {}
    integrate::TracedSystem system;
    std::map<int, integrate::Integrator> integrators;  // by the number of directions
    std::unique_ptr<FrozenJacobians> frozen;
  };

  Stage& stage_of(int piece);
  bool run(const Shot& shot, const Matrix* basis, integrate::Trajectory* steps);
  bool difference(const Shot& shot, const Matrix& basis, bool central);
  bool exponentiate(const Shot& shot, const Matrix& basis);
  std::span<const double> start_changes(const Matrix& basis);
  void take_end_changes(int piece);

  const Plan& plan_;
  integrate::Options options_;
  std::vector<int> carried_;  // the states, then the quadratures
  std::vector<std::unique_ptr<Stage>> stages_;
  Matrix changes_;  // of all variables
  std::vector<double> moved_start_, moved_parameters_, base_values_, base_end_, ahead_;
  integrate::Trajectory steps_;
};

}  // namespace dynopt::shooting
