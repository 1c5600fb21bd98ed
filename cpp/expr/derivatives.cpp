// Symbolic reverse mode, one sweep for each output over the nodes that it depends on
// (Griewank and Walther, Evaluating Derivatives, 2008).
#include "expr/derivatives.hpp"

#include <algorithm>
#include <climits>
#include <numbers>
#include <queue>
#include <utility>

namespace dynopt {
namespace {

Node unary_partial(Graph& g, Op op, Node a, Node self) {
  const Node one = Graph::kOne;
  const auto inverse = [&](Node x) { return g.divide(one, x); };
  const auto square = [&](Node x) { return g.multiply(x, x); };
  const auto inverse_root = [&](Node x) { return inverse(g.unary(Op::kSqrt, x)); };
  // clang-format off
  switch (op) {
    case Op::kNegate: return g.constant(-1);
    case Op::kSqrt: return g.divide(g.constant(0.5), self);
    case Op::kExp: return self;
    case Op::kLog: return inverse(a);
    case Op::kSin: return g.unary(Op::kCos, a);
    case Op::kCos: return g.negate(g.unary(Op::kSin, a));
    case Op::kTan: return g.add(one, square(self));
    case Op::kAsin: return inverse_root(g.subtract(one, square(a)));
    case Op::kAcos: return g.negate(inverse_root(g.subtract(one, square(a))));
    case Op::kAtan: return inverse(g.add(one, square(a)));
    case Op::kSinh: return g.unary(Op::kCosh, a);
    case Op::kCosh: return g.unary(Op::kSinh, a);
    case Op::kTanh: return g.subtract(one, square(self));
    case Op::kAsinh: return inverse_root(g.add(square(a), one));
    case Op::kAcosh: return inverse_root(g.subtract(square(a), one));
    case Op::kAtanh: return inverse(g.subtract(one, square(a)));
    case Op::kExpm1: return g.unary(Op::kExp, a);
    case Op::kLog1p: return inverse(g.add(one, a));
    case Op::kCbrt: return g.divide(g.constant(1.0 / 3), square(self));
    case Op::kErf:
      return g.multiply(g.constant(2 * std::numbers::inv_sqrtpi),
                        g.unary(Op::kExp, g.negate(square(a))));
    // One-sided at zero, so that the tip of |u| does not pass for a stationary point.
    case Op::kAbs: return g.where(g.binary(Op::kLess, a, Graph::kZero), g.constant(-1), one);
    default: return Graph::kZero;
  }
  // clang-format on
}

/// The derivative of a smooth operation with respect to one of its operands.
Node partial(Graph& g, Node self, int operand) {
  const Graph::Entry e = g[self];
  if (is_unary(e.op)) return unary_partial(g, e.op, e.a, self);
  const bool first = operand == 0;
  switch (e.op) {
    case Op::kAdd:
      return Graph::kOne;
    case Op::kSubtract:
      return g.constant(first ? 1 : -1);
    case Op::kMultiply:
    case Op::kMaskedProduct:
      return first ? e.b : e.a;
    case Op::kDivide: {
      const Node inverse = g.divide(Graph::kOne, e.b);
      return first ? inverse : g.negate(g.multiply(self, inverse));
    }
    case Op::kPower:
      if (!first) return g.binary(Op::kMaskedProduct, self, g.unary(Op::kLog, e.a));
      return g.multiply(e.b, g.binary(Op::kPower, e.a, g.subtract(e.b, Graph::kOne)));
    case Op::kAtan2:
      return g.divide(first ? e.b : g.negate(e.a),
                      g.add(g.multiply(e.a, e.a), g.multiply(e.b, e.b)));
    case Op::kTable:
      return first ? g.lookup(e.c / 4, e.c % 4 + 1, e.a, e.b) : Graph::kZero;
    case Op::kCall: {
      const External& function = *g.externals()[e.b];
      return g.call(e.b, function.outputs + e.c * function.inputs + operand, g.operands(self));
    }
    default:
      return Graph::kZero;
  }
}

/// A masked adjoint is zero where its branch is not taken. It multiplies by kMaskedProduct, so
/// that a NaN in that branch stays there.
struct Adjoint {
  Node node = Graph::kZero;
  bool masked = false;
};

/// What the node `self` passes down to one of its operands.
Adjoint pull_back(Graph& g, Node self, int operand, Adjoint adjoint) {
  const Graph::Entry e = g[self];
  const auto branch = [&](Node condition, bool taken_if_true) {
    return Adjoint{taken_if_true ? g.where(condition, adjoint.node, Graph::kZero)
                                 : g.where(condition, Graph::kZero, adjoint.node),
                   true};
  };
  if (e.op == Op::kWhere) return operand == 0 ? Adjoint{} : branch(e.a, operand == 1);
  if (e.op == Op::kMin) return branch(g.binary(Op::kLess, e.a, e.b), operand == 0);
  if (e.op == Op::kMax) return branch(g.binary(Op::kLess, e.b, e.a), operand == 0);
  const bool masked = adjoint.masked || e.op == Op::kMaskedProduct;
  const Node factor = partial(g, self, operand);
  return {g.binary(masked ? Op::kMaskedProduct : Op::kMultiply, adjoint.node, factor), masked};
}

class ReverseSweeps {
 public:
  ReverseSweeps(Graph& graph, std::span<const Node> outputs, std::span<const Node> inputs)
      : graph_(graph),
        part_(graph.subgraph(outputs)),
        first_input_(part_.size(), INT_MAX),
        adjoints_(part_.size()),
        queued_(part_.size(), 0) {
    for (int column = 0; const Node input : inputs) {
      if (const int position = part_.find(input); position >= 0) first_input_[position] = column;
      ++column;
    }
    for (int i = 0; i < part_.size(); ++i) {
      for (const int operand : part_.operands(i)) {
        first_input_[i] = std::min(first_input_[i], first_input_[operand]);
      }
    }
  }

  /// Appends the derivatives of `output` with respect to the inputs up to `last_column`.
  void append_row(Node output, int row, int last_column, SparseNodes& result) {
    found_.clear();
    const int top = part_.find(output);
    if (first_input_[top] <= last_column) accumulate(top, {Graph::kOne, false});
    while (!pending_.empty()) {
      const int position = pending_.top();
      pending_.pop();
      queued_[position] = 0;
      const Adjoint adjoint = std::exchange(adjoints_[position], {});
      if (adjoint.node == Graph::kZero) continue;
      const Node node = part_.nodes[position];
      if (graph_[node].op == Op::kSymbol) found_.emplace_back(first_input_[position], adjoint.node);
      for (int k = 0; const int operand : part_.operands(position)) {
        if (first_input_[operand] <= last_column) {
          accumulate(operand, pull_back(graph_, node, k, adjoint));
        }
        ++k;
      }
    }
    std::sort(found_.begin(), found_.end());
    for (const auto& [column, node] : found_) {
      result.rows.push_back(row);
      result.columns.push_back(column);
      result.nodes.push_back(node);
    }
  }

 private:
  void accumulate(int position, Adjoint term) {
    if (term.node == Graph::kZero) return;
    Adjoint& total = adjoints_[position];
    total = {graph_.add(total.node, term.node), total.masked || term.masked};
    if (std::exchange(queued_[position], 1) == 0) pending_.push(position);
  }

  Graph& graph_;
  Subgraph part_;
  std::vector<int> first_input_;  // the lowest column that each node depends on
  std::vector<Adjoint> adjoints_;
  std::vector<char> queued_;
  std::priority_queue<int> pending_;
  std::vector<std::pair<int, Node>> found_;
};

}  // namespace

SparseNodes jacobian(Graph& graph, std::span<const Node> outputs, std::span<const Node> inputs) {
  ReverseSweeps sweeps(graph, outputs, inputs);
  SparseNodes result;
  for (int row = 0; const Node output : outputs)
    sweeps.append_row(output, row++, INT_MAX - 1, result);
  return result;
}

SparseNodes hessian(Graph& graph, Node output, std::span<const Node> inputs) {
  const SparseNodes gradient = jacobian(graph, {&output, 1}, inputs);
  ReverseSweeps sweeps(graph, gradient.nodes, inputs);
  SparseNodes result;
  for (std::size_t k = 0; k < gradient.nodes.size(); ++k) {
    sweeps.append_row(gradient.nodes[k], gradient.columns[k], gradient.columns[k], result);
  }
  return result;
}

Nodes directional(Graph& graph, std::span<const Node> outputs, std::span<const Node> inputs,
                  std::span<const Node> directions) {
  const SparseNodes matrix = jacobian(graph, outputs, inputs);
  Nodes rates(outputs.size(), Graph::kZero);
  for (std::size_t k = 0; k < matrix.nodes.size(); ++k) {
    Node& rate = rates[matrix.rows[k]];
    rate = graph.add(rate, graph.multiply(matrix.nodes[k], directions[matrix.columns[k]]));
  }
  return rates;
}

}  // namespace dynopt
