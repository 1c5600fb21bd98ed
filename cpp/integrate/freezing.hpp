// Rewrites expressions so that their discontinuities are held by modes.
#pragma once

#include "expr/graph.hpp"
#include "integrate/system.hpp"

namespace dynopt::integrate {

struct Frozen {
  Nodes outputs;
  std::vector<Switch> switches;
  Nodes arguments, modes;  // for each switch; an argument may hold the modes of earlier switches
  Nodes sources;           // the node that each switch stands for
};

/// Gives a switch to each comparison, sign, floor and table with corners that depends on one of the
/// symbols `moving`. Other kinks are continuous, and are left to the error control.
Frozen freeze_discontinuities(Graph& graph, const Nodes& outputs, const Nodes& moving);

}  // namespace dynopt::integrate
