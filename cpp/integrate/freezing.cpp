#include "integrate/freezing.hpp"

#include <algorithm>
#include <limits>
#include <map>

namespace dynopt::integrate {
namespace {

class Freezer {
 public:
  explicit Freezer(Graph& graph) : graph_(graph) {}

  /// The node on its new operands, with a mode in place of any discontinuity.
  Node rewrite(Node node, Nodes operands) {
    source_ = node;
    switch (graph_[node].op) {
      case Op::kLess:
        return graph_.subtract(Graph::kOne, at_least(operands[0], operands[1]));
      case Op::kLessEqual:
        return at_least(operands[1], operands[0]);
      case Op::kSign:
        return mode_of(kSign, operands[0], {0, std::numeric_limits<double>::min()}, {-1, 0, 1});
      case Op::kFloor:
        return mode_of(kFloor, operands[0], {}, {});
      case Op::kTable:
        operands[1] = piece_of(graph_[node].c / 4, operands[1]);
        return graph_.rebuild(node, operands);
      default:
        return operands == graph_.operands(node) ? node : graph_.rebuild(node, operands);
    }
  }

  Frozen frozen;

 private:
  enum Kind { kComparison = -1, kSign = -2, kFloor = -3 };  // tables go by their own numbers

  Node mode_of(int kind, Node argument, const std::vector<double>& thresholds,
               std::vector<double> modes) {
    const auto [place, is_new] = known_.try_emplace({kind, argument}, -1);
    if (is_new) {
      place->second = graph_.symbol();
      frozen.switches.push_back({thresholds, std::move(modes)});
      frozen.arguments.push_back(argument);
      frozen.modes.push_back(place->second);
      frozen.sources.push_back(source_);
    }
    return place->second;
  }

  Node at_least(Node a, Node b) { return mode_of(kComparison, graph_.subtract(a, b), {0}, {0, 1}); }

  Node piece_of(int number, Node side) {
    const Table& table = *graph_.tables()[number];
    const auto is_curved = [](const auto& piece) { return piece[2] != 0 || piece[3] != 0; };
    if (std::ranges::any_of(table.pieces, is_curved)) return side;
    std::vector<double> inside{std::numeric_limits<double>::lowest()};
    inside.insert(inside.end(), table.breaks.begin(), table.breaks.end());
    return mode_of(number, side, table.breaks, std::move(inside));
  }

  Graph& graph_;
  Node source_ = -1;
  std::map<std::pair<int, Node>, Node> known_;
};

}  // namespace

Frozen freeze_discontinuities(Graph& graph, const Nodes& outputs, const Nodes& moving) {
  const Subgraph part = graph.subgraph(outputs);
  std::vector<bool> moves(part.size());
  for (const Node symbol : moving) {
    if (const int position = part.find(symbol); position >= 0) moves[position] = true;
  }
  Freezer freezer(graph);
  Nodes rewritten = part.nodes;
  for (int position = 0; position < part.size(); ++position) {
    const std::span<const int> places = part.operands(position);
    if (std::ranges::none_of(places, [&](int place) { return moves[place]; })) continue;
    moves[position] = true;
    Nodes operands;
    for (const int place : places) operands.push_back(rewritten[place]);
    rewritten[position] = freezer.rewrite(part.nodes[position], std::move(operands));
  }
  for (const Node output : outputs) freezer.frozen.outputs.push_back(rewritten[part.find(output)]);
  return std::move(freezer.frozen);
}

}  // namespace dynopt::integrate
