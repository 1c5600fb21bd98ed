// Checks on node numbers that come from Python.
#pragma once

#include "bindings/bindings.hpp"
#include "expr/graph.hpp"

namespace dynopt::bindings {

inline Node checked(const Graph& graph, Node node) {
  if (node < 0 || node >= graph.size()) throw py::index_error("no such node in this graph");
  return node;
}

inline std::span<const Node> checked(const Graph& graph, const Ints& nodes) {
  for (const Node node : view(nodes)) checked(graph, node);
  return view(nodes);
}

}  // namespace dynopt::bindings
