// Two-point boundary value problems by collocation, with control of the residual and of the error.
#pragma once

#include "bvp/equations.hpp"

namespace dynopt::bvp {

enum class Verdict {
  kSolved,
  kTooManyNodes,
  kSingular,
  kConditionsUnmet,
  kIllConditioned,
  kNoConvergence,
  kNotFinite,
  kUnresolvable,  // an element is as short as can be, and its residual still matters
};

struct Options {
  double tolerance, condition_tolerance;
  int max_nodes;
  /// Called for each mesh with its nodes, its largest residual and that of the conditions.
  std::function<void(int, double, double)> report;
};

struct Result {
  Verdict verdict;
  Trajectory trajectory;
  std::vector<double> residuals;  // relative, for each element
  int meshes;
  double error, condition_number;  // estimates; NaN if the solve did not get that far
};

/// Adapts the mesh until the relative residuals meet the tolerance, and then checks the error, in
/// the measure |error| / (1 + |y|), against the mesh with every element halved (Ascher, Mattheij
/// and Russell 1988, sections 9.3 and 9.4).
Result solve(const Problem& problem, const Trajectory& guess, const Options& options);

}  // namespace dynopt::bvp
