// Exact sparse derivatives, as new nodes of the graph.
#pragma once

#include <span>
#include <vector>

#include "expr/graph.hpp"

namespace dynopt {

/// The entries that are not identically zero, by rising row and then column.
struct SparseNodes {
  std::vector<int> rows, columns;
  Nodes nodes;
};

/// The derivatives of `outputs` with respect to the symbols `inputs`.
SparseNodes jacobian(Graph& graph, std::span<const Node> outputs, std::span<const Node> inputs);

/// The lower triangle of the second derivatives of `output`.
SparseNodes hessian(Graph& graph, Node output, std::span<const Node> inputs);

/// The rate of change of each output when the inputs change at the rates `directions`.
Nodes directional(Graph& graph, std::span<const Node> outputs, std::span<const Node> inputs,
                  std::span<const Node> directions);

}  // namespace dynopt
