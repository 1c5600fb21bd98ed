#include <algorithm>
#include <array>
#include <limits>
#include <random>

#include "base/vector_math.hpp"
#include "check.hpp"
#include "expr/derivatives.hpp"
#include "expr/tape.hpp"
#include "expr/wide_nodes.hpp"

namespace dynopt::test {
namespace {

constexpr int kInputs = 3;
using Values = std::vector<double>;

/// A smooth expression that reuses its parts, with every intermediate value of modest size.
Node random_expression(Graph& g, Nodes pool, std::mt19937& random) {
  constexpr std::array kUnary{Op::kSin, Op::kCos,  Op::kExp, Op::kLog,  Op::kSqrt,
                              Op::kErf, Op::kSinh, Op::kTan, Op::kCbrt, Op::kLog1p};
  constexpr std::array kBinary{Op::kAdd,    Op::kSubtract, Op::kMultiply,
                               Op::kDivide, Op::kPower,    Op::kAtan2};
  const auto pick = [&] {  // from 0.2 to 1.2, where all those operations are defined
    const Node squashed = g.unary(Op::kTanh, pool[random() % pool.size()]);
    return g.add(g.constant(0.7), g.multiply(g.constant(0.5), squashed));
  };
  for (int step = 0; step < 12; ++step) {
    const Node a = pick();
    const Node b = pick();
    pool.push_back(random() % 2 == 0 ? g.unary(kUnary[random() % kUnary.size()], a)
                                     : g.binary(kBinary[random() % kBinary.size()], a, b));
  }
  return g.dot(std::span(pool).last(6), std::span(pool).first(6));
}

Values values_of(const Graph& g, const Nodes& inputs, const Nodes& outputs, const Values& x) {
  Values result(outputs.size());
  Tape(g, inputs, outputs).evaluate(x.data(), result.data(), 1);
  return result;
}

double difference(const Graph& g, const Nodes& inputs, Node node, Values x, int column) {
  constexpr double kStep = 1e-5;
  x[column] += kStep;
  const double ahead = values_of(g, inputs, {node}, x)[0];
  x[column] -= 2 * kStep;
  return (ahead - values_of(g, inputs, {node}, x)[0]) / (2 * kStep);
}

const Test kDerivatives("derivatives of random expressions match differences", [] {
  std::mt19937 random(1);
  std::uniform_real_distribution<double> uniform(-1, 1);
  for (int trial = 0; trial < 100; ++trial) {
    Graph g;
    const Nodes inputs{g.symbol(), g.symbol(), g.symbol()};
    const Node f = random_expression(g, inputs, random);
    const Values x{uniform(random), uniform(random), uniform(random)};
    const SparseNodes first = jacobian(g, {&f, 1}, inputs);
    check(first.nodes.size() == kInputs);
    const SparseNodes second = hessian(g, f, inputs);
    std::array<std::array<Node, kInputs>, kInputs> dense{};
    for (std::size_t k = 0; k < second.nodes.size(); ++k) {
      dense[second.rows[k]][second.columns[k]] = second.nodes[k];
    }
    for (int i = 0; i < kInputs; ++i) {
      check_near(values_of(g, inputs, first.nodes, x)[i], difference(g, inputs, f, x, i), 1e-6);
      for (int j = 0; j <= i; ++j) {
        check_near(values_of(g, inputs, {dense[i][j]}, x)[0],
                   difference(g, inputs, first.nodes[i], x, j), 1e-5);
      }
    }
  }
});

const Test kLanes("a tape gives the same on many points as on each", [] {
  std::mt19937 random(2);
  std::uniform_real_distribution<double> uniform(-1, 1);
  for (int count = 1; count < 40; ++count) {
    Graph g;
    const Nodes inputs{g.symbol(), g.symbol(), g.symbol()};
    const Nodes outputs{random_expression(g, inputs, random), inputs[1], Graph::kOne};
    Values in(inputs.size() * count), out(outputs.size() * count);
    std::ranges::generate(in, [&] { return uniform(random); });
    Tape(g, inputs, outputs).evaluate(in.data(), out.data(), count);
    for (int k = 0; k < count; ++k) {
      const Values one = values_of(g, inputs, outputs, {in[k], in[count + k], in[2 * count + k]});
      for (int row = 0; row < 3; ++row) check_near(out[row * count + k], one[row], 1e-13);
    }
  }
});

const Test kVectorMath("exp, log, sin and cos on four lanes match libm", [] {
  constexpr double kUlps = 4 * std::numeric_limits<double>::epsilon();
  std::mt19937 random(3);
  std::uniform_real_distribution<double> uniform(-1, 1);
  for (int trial = 0; trial < 20'000; ++trial) {
    const double reach = std::pow(10.0, 0.5 * (trial % 16) - 2);
    const Vec4 x = reach * Vec4{uniform(random), uniform(random), uniform(random), uniform(random)};
    const Vec4 tame = x / std::max(1.0, reach / 705);
    const Vec4 power = exp4(tame);
    for (int k = 0; k < 4; ++k) {
      check_near(power[k], std::exp(tame[k]), kUlps * power[k]);
      check_near(log4(power)[k], std::log(power[k]), kUlps * std::abs(std::log(power[k])));
      check_near(sin4(x)[k], std::sin(x[k]), kUlps * std::abs(std::sin(x[k])));
      check_near(cos4(x)[k], std::cos(x[k]), kUlps * std::abs(std::cos(x[k])));
    }
  }
});

const Test kWide("only long sums that are used nonlinearly count as wide", [] {
  Graph g;
  Nodes terms(10);
  std::ranges::generate(terms, [&] { return g.symbol(1); });
  const Node sum = g.sum(terms);
  const Node scaled = g.multiply(g.symbol(2), sum);
  const Node root = g.unary(Op::kSqrt, sum);
  check(wide_nodes(g, {&scaled, 1}, 1, 4, 5).empty());
  check(wide_nodes(g, {&root, 1}, 1, 4, 10).empty());
  check(wide_nodes(g, {&root, 1}, 1, 4, 5) == Nodes{sum});
  check(wide_nodes(g, {&scaled, 1}, 1, 2, 5) == Nodes{sum});
});

}  // namespace
}  // namespace dynopt::test
