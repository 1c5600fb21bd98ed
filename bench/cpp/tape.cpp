#include "expr/tape.hpp"

#include <algorithm>
#include <string>

#include "expr/derivatives.hpp"
#include "harness.hpp"

namespace dynopt::bench {
namespace {

/// A chain of second-order reactions with Arrhenius rates, and its Jacobian.
Tape reaction_chain(int species) {
  Graph g;
  Nodes inputs(species + 1);
  std::ranges::generate(inputs, [&] { return g.symbol(); });
  Nodes outputs;
  Node inflow = Graph::kOne;
  for (int k = 0; k < species; ++k) {
    const Node constant = g.unary(Op::kExp, g.divide(g.constant(-1.0 - k % 4), inputs.back()));
    const Node rate = g.multiply(constant, g.multiply(inputs[k], inputs[(k + 1) % species]));
    outputs.push_back(g.subtract(inflow, g.add(rate, g.multiply(g.constant(0.1), inputs[k]))));
    inflow = rate;
  }
  const SparseNodes slopes = jacobian(g, outputs, inputs);
  outputs.insert(outputs.end(), slopes.nodes.begin(), slopes.nodes.end());
  return {g, inputs, outputs};
}

const Benchmark kTape("Tape", [] {
  constexpr int kPoints = 1024;
  for (const int species : {4, 40, 400}) {
    const Tape tape = reaction_chain(species);
    for (const int lanes : {1, 4, TapeRunner::kWide}) {
      TapeRunner runner(tape, lanes);
      std::fill(runner.input(0), runner.input(tape.inputs()), 0.7);
      const std::string label = std::to_string(tape.operations()) + " operations, " +
                                std::to_string(kPoints) + " points, " + std::to_string(lanes) +
                                " a pass";
      report(label, 1.0 * tape.operations() * kPoints, [&] {
        for (int first = 0; first < kPoints; first += lanes) runner.run();
      });
    }
  }
});

}  // namespace
}  // namespace dynopt::bench
