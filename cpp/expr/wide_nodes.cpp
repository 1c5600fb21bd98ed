#include "expr/wide_nodes.hpp"

#include <algorithm>

namespace dynopt {
namespace {

/// Whether the node is linear in the symbols of the given kinds, if its operands are.
bool keeps_linear(const Graph& graph, Node node, std::uint16_t kinds) {
  const Graph::Entry& e = graph[node];
  const auto is_free = [&](Node operand) { return (graph[operand].kinds & kinds) == 0; };
  switch (e.op) {
    case Op::kAdd:
    case Op::kSubtract:
    case Op::kNegate:
      return true;
    case Op::kMultiply:
      return is_free(e.a) || is_free(e.b);
    case Op::kDivide:
      return is_free(e.b);
    default:
      return false;
  }
}

}  // namespace

Nodes wide_nodes(const Graph& graph, std::span<const Node> outputs, std::uint16_t kinds,
                 std::uint16_t apart, int limit) {
  const Subgraph part = graph.subgraph(outputs);
  const auto is_apart = [&](int i) { return (graph[part.nodes[i]].kinds & apart) != 0; };
  std::vector<int> spread(part.size(), 0);  // 2 or more: it may not stay wide
  for (int i = 0; i < part.size(); ++i) {
    const bool linear = keeps_linear(graph, part.nodes[i], kinds) && !is_apart(i);
    for (const int operand : part.operands(i)) spread[operand] += linear ? 1 : 2;
  }

  Nodes found;
  std::vector<int> width(part.size(), 0);
  for (int i = 0; i < part.size(); ++i) {
    const Graph::Entry& e = graph[part.nodes[i]];
    if (is_apart(i)) continue;
    if (e.op == Op::kSymbol) width[i] = (e.kinds & kinds) != 0 ? 1 : 0;
    for (int previous = -1; const int operand : part.operands(i)) {
      if (operand != previous) width[i] = std::min(width[i] + width[operand], limit + 1);
      previous = operand;
    }
    if (width[i] > limit && spread[i] > 1) {
      found.push_back(part.nodes[i]);
      width[i] = 1;
    }
  }
  return found;
}

}  // namespace dynopt
