#include "collocation/kernel.hpp"

namespace dynopt {
namespace {

Nodes join(std::span<const Node> a, std::span<const Node> b) {
  Nodes both(a.begin(), a.end());
  both.insert(both.end(), b.begin(), b.end());
  return both;
}

}  // namespace

Kernel::Kernel(Graph& graph, std::span<const Node> variable_symbols,
               std::span<const Node> data_symbols, Node objective, std::span<const Node> row_nodes)
    : variables(static_cast<int>(variable_symbols.size())),
      data(static_cast<int>(data_symbols.size())),
      rows(static_cast<int>(row_nodes.size())),
      gradient(dynopt::jacobian(graph, {&objective, 1}, variable_symbols)),
      jacobian(dynopt::jacobian(graph, row_nodes, variable_symbols)) {
  const Nodes inputs = join(variable_symbols, data_symbols);
  const Nodes terms = join({&objective, 1}, row_nodes);
  Nodes weights(terms.size());
  for (Node& weight : weights) weight = graph.symbol(0);
  hessian = dynopt::hessian(graph, graph.dot(weights, terms), variable_symbols);

  const Nodes slopes = join(gradient.nodes, jacobian.nodes);
  values = std::make_unique<Tape>(graph, inputs, terms);
  first = std::make_unique<Tape>(graph, inputs, slopes);
  second = std::make_unique<Tape>(graph, join(inputs, weights), join(slopes, hessian.nodes));
}

}  // namespace dynopt
