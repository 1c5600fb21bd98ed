// The elimination order of the general KKT factorization.
#pragma once

#include <span>

#include "linalg/kkt_buckets.hpp"
#include "linalg/structure.hpp"

namespace dynopt::kkt {

/// Fronts, each after its children. Unknowns are the variables and then the constraints.
struct AssemblyTree {
  Buckets<int> unknowns;              // of each front, the last to be eliminated first
  std::vector<int> pivots, children;  // how many; a front's pivots end its list of unknowns
};

/// Pairs each defining row with a dependent variable that has a large entry in it, so that the two
/// can be one pivot, and orders the pairs by approximate minimum degree (Duff and Pralet 2005).
AssemblyTree plan_fronts(const NlpStructure& structure, std::span<const double> jacobian);

}  // namespace dynopt::kkt
