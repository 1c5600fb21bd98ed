// Finds the long sums whose nonlinear use would make a Hessian dense.
#pragma once

#include <cstdint>
#include <span>

#include "expr/graph.hpp"

namespace dynopt {

/// The nodes that gather more than `limit` symbols of the given `kinds`, and are then used
/// nonlinearly, more than once, or beside a symbol of the kinds `apart`. Each counts as one symbol
/// for the nodes above it, as it would once it has become an unknown of its own. Operands first.
Nodes wide_nodes(const Graph& graph, std::span<const Node> outputs, std::uint16_t kinds,
                 std::uint16_t apart, int limit);

}  // namespace dynopt
