// Van der Pol's control problem as an assembled program, for the tests and the benchmarks.
#pragma once

#include <cmath>
#include <memory>

#include "collocation/assembly.hpp"
#include "collocation/basis.hpp"

namespace dynopt::test {

/// An element's inputs are its first states, then both states and the control at each point.
inline std::shared_ptr<Kernel> oscillator_kernel(const Basis& basis, double length) {
  Graph g;
  Nodes inputs(2 + 3 * basis.points);
  for (Node& input : inputs) input = g.symbol();
  const auto slope = [&](int point, int state) {
    Node total = Graph::kZero;
    for (int k = 0; k <= basis.points; ++k) {
      const Node weight = g.constant(basis.differentiation[point * (basis.points + 1) + k]);
      total = g.add(total, g.multiply(weight, inputs[(k == 0 ? 0 : 3 * k - 1) + state]));
    }
    return total;
  };
  const Node h = g.constant(length);
  Node cost = Graph::kZero;
  Nodes rows;
  for (int j = 0; j < basis.points; ++j) {
    const std::span<const Node> own(&inputs[2 + 3 * j], 3);
    const Node damping = g.multiply(g.subtract(Graph::kOne, g.multiply(own[1], own[1])), own[0]);
    rows.push_back(
        g.subtract(slope(j, 0), g.multiply(h, g.add(g.subtract(damping, own[1]), own[2]))));
    rows.push_back(g.subtract(slope(j, 1), g.multiply(h, own[0])));
    cost = g.add(cost, g.multiply(g.constant(basis.weights[j]), g.dot(own, own)));
  }
  return std::make_shared<Kernel>(g, inputs, Nodes{}, cost, rows);
}

/// On 3 Radau points, over 5 time units, with the speed above -0.4. The objective is the cost
/// divided by the length of an element.
inline std::unique_ptr<Assembly> oscillator_program(int elements) {
  NlpStructure labels{2 + 9 * elements, 6 * elements, {}, {}, {}, {}, {0, 0}, {}, {0, 0}, {}};
  Block block{oscillator_kernel(Basis(Scheme::kRadau, 3), 5.0 / elements), elements, {}, {}, {}};
  std::vector<double> lower{0, 1};
  std::vector<double> upper{0, 1};
  for (int e = 0; e < elements; ++e) {
    const int start = e == 0 ? 0 : 9 * e - 1;
    block.variables.insert(block.variables.end(), {start, start + 1});
    for (int i = 0; i < 9; ++i) {
      block.variables.push_back(2 + 9 * e + i);
      labels.variable_stage.push_back(e + 1);
      labels.dependent.push_back(i % 3 < 2 ? 1 : 0);
      lower.push_back(std::array{-0.4, -HUGE_VAL, -0.3}[i % 3]);
      upper.push_back(i % 3 < 2 ? HUGE_VAL : 1);
    }
    for (int r = 0; r < 6; ++r) block.rows.push_back(6 * e + r);
    labels.constraint_stage.resize(6 * e + 6, e + 1);
  }
  labels.defining.assign(labels.constraints, 1);
  auto nlp = std::make_unique<Assembly>(labels, std::vector{block}, 0);
  nlp->lower = std::move(lower);
  nlp->upper = std::move(upper);
  nlp->row_lower = nlp->row_upper = std::vector(labels.constraints, 0.0);
  return nlp;
}

}  // namespace dynopt::test
