// A stiff test system of any size: a reacting substance that spreads along a row of cells.
#pragma once

#include "integrate/integrator.hpp"
#include "integrate/traced_system.hpp"

namespace dynopt::test {

/// y[i]' = 1000 (y[i-1] - 2 y[i] + y[i+1]) - k y[i]^2, with closed ends and the parameter k. From
/// an even start c, every cell follows c / (1 + k c t). With `switching`, k doubles below y = 1/2.
inline integrate::TracedModel reaction_chain(int cells, bool switching = false) {
  Graph graph;
  integrate::Equations equations;
  equations.time = graph.symbol();
  equations.parameters = {graph.symbol()};
  equations.varying = {0};
  for (int i = 0; i < cells; ++i) {
    equations.variables.push_back(graph.symbol());
    equations.slopes.push_back(graph.symbol());
  }
  const Nodes& y = equations.variables;
  Node k = equations.parameters[0];
  if (switching) {
    k = graph.where(graph.binary(Op::kLess, y[0], graph.constant(0.5)), graph.add(k, k), k);
  }
  for (int i = 0; i < cells; ++i) {
    const Node inflow = graph.add(graph.subtract(y[std::max(i - 1, 0)], y[i]),
                                  graph.subtract(y[std::min(i + 1, cells - 1)], y[i]));
    const Node slope = graph.subtract(graph.multiply(graph.constant(1000), inflow),
                                      graph.multiply(k, graph.multiply(y[i], y[i])));
    equations.residuals.push_back(graph.subtract(equations.slopes[i], slope));
  }
  equations.lower.assign(cells, -integrate::kInfinity);
  equations.upper.assign(cells, integrate::kInfinity);
  return {graph, equations};
}

inline integrate::Options tolerances(integrate::Method method, int size, double tolerance) {
  integrate::Options options;
  options.method = method;
  options.rtol.assign(size, tolerance);
  options.atol.assign(size, tolerance);
  return options;
}

}  // namespace dynopt::test
