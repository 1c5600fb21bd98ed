#include "integrate/traced_system.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "base/simd.hpp"
#include "expr/derivatives.hpp"
#include "integrate/freezing.hpp"

namespace dynopt::integrate {
namespace {

Nodes join(std::initializer_list<std::span<const Node>> parts) {
  Nodes all;
  for (const auto part : parts) all.insert(all.end(), part.begin(), part.end());
  return all;
}

Pattern pattern_of(const SparseNodes& matrix, std::size_t rows) {
  Pattern pattern{std::vector<int>(rows + 1, 0), matrix.columns};
  for (const int row : matrix.rows) ++pattern.starts[row + 1];
  std::partial_sum(pattern.starts.begin(), pattern.starts.end(), pattern.starts.begin());
  return pattern;
}

bool is_identity_in_slopes(const SparseNodes& matrix, int size) {
  int ones = 0;
  for (std::size_t k = 0; k < matrix.nodes.size(); ++k) {
    const int slope = matrix.columns[k] - size;
    if (slope < 0 || slope >= size) continue;
    if (slope != matrix.rows[k] || matrix.nodes[k] != Graph::kOne) return false;
    ++ones;
  }
  return ones == size;
}

}  // namespace

TracedModel::TracedModel(Graph& graph, const Equations& equations) {
  const int size = static_cast<int>(equations.variables.size());
  const std::span<const Node> time(&equations.time, 1);
  const Nodes moving = join({time, equations.variables, equations.slopes});
  Frozen frozen = freeze_discontinuities(graph, equations.residuals, moving);

  Nodes varying;
  for (const int k : equations.varying) varying.push_back(equations.parameters.at(k));
  const Nodes columns = join({equations.variables, equations.slopes, varying});
  const SparseNodes derivatives = jacobian(graph, frozen.outputs, columns);
  const SparseNodes gradients = jacobian(graph, frozen.arguments, join({columns, time}));
  const Nodes inputs = join({moving, equations.parameters, frozen.modes});
  tapes_.emplace_back(graph, inputs, frozen.outputs);
  tapes_.emplace_back(graph, inputs, derivatives.nodes);
  tapes_.emplace_back(graph, inputs, frozen.arguments);
  tapes_.emplace_back(graph, inputs, gradients.nodes);
  calls_back_ = !graph.externals().empty() &&
                std::ranges::any_of(graph.subgraph(equations.residuals).nodes,
                                    [&](Node node) { return graph[node].op == Op::kCall; });

  description.size = size;
  description.parameters = static_cast<int>(equations.parameters.size());
  description.varying = equations.varying;
  const auto slope_decides = [&](int column) { return column >= size && column < 2 * size; };
  description.is_explicit = is_identity_in_slopes(derivatives, size) &&
                            std::ranges::none_of(gradients.columns, slope_decides);
  description.jacobian = pattern_of(derivatives, size);
  description.structure = analyze(description.jacobian);
  description.lower = equations.lower;
  description.upper = equations.upper;
  description.switches = std::move(frozen.switches);
  description.switch_jacobian = pattern_of(gradients, frozen.arguments.size());
  switch_sources = std::move(frozen.sources);
}

// A spare lane would cost a black box one more call.
TracedSystem::Runner::Runner(const TracedModel& model, TracedModel::Output output)
    : single(model.tapes_[output]),
      lanes(model.tapes_[output], kLanes),
      outputs(model.tapes_[output].outputs()),
      uses_lanes(!model.calls_back_) {}

void TracedSystem::Runner::set(int first_input, std::span<const double> values) {
  for (int k = 0; k < std::ssize(values); ++k) {
    *single.input(first_input + k) = values[k];
    std::fill_n(lanes.input(first_input + k), kLanes, values[k]);
  }
}

void TracedSystem::Runner::run(std::span<const Point> points, int size, double* values) {
  const int count = static_cast<int>(points.size());
  if (count == 1 || !uses_lanes) {
    for (int k = 0; k < count; ++k) {
      *single.input(0) = points[k].t;
      std::copy_n(points[k].y, size, single.input(1));
      std::copy_n(points[k].slope, size, single.input(1 + size));
      single.run();
      single.read(values + k * outputs);
    }
    return;
  }
  const Point &a = points[0], &b = points[1];
  const Point &c = points[std::min(2, count - 1)], &d = points[count - 1];
  store4(lanes.input(0), Vec4{a.t, b.t, c.t, d.t});
  double *y = lanes.input(1), *slope = lanes.input(1 + size);
  vectorized([&] {
    for (int j = 0; j < size; ++j) {
      store4(y + kLanes * j, Vec4{a.y[j], b.y[j], c.y[j], d.y[j]});
      store4(slope + kLanes * j, Vec4{a.slope[j], b.slope[j], c.slope[j], d.slope[j]});
    }
  });
  lanes.run();
  for (int i = 0; i < outputs; ++i) {
    const double* output = lanes.output(i);
    for (int k = 0; k < count; ++k) values[k * outputs + i] = output[k];
  }
}

TracedSystem::TracedSystem(const TracedModel& model)
    : System(model.description),
      residual_(model, TracedModel::kResidual),
      jacobian_(model, TracedModel::kJacobian),
      switch_arguments_(model, TracedModel::kSwitchArguments),
      switch_jacobian_(model, TracedModel::kSwitchJacobian),
      arguments_(modes.size()),
      live_modes_(modes.size()),
      every_switch_(modes.size()) {
  std::iota(every_switch_.begin(), every_switch_.end(), 0);
}

void TracedSystem::refresh() {
  for (Runner* runner : {&residual_, &jacobian_, &switch_arguments_, &switch_jacobian_}) {
    if (runner->outputs == 0) continue;
    runner->set(1 + 2 * description.size, parameters);
    runner->set(1 + 2 * description.size + description.parameters, modes);
  }
}

void TracedSystem::evaluate(Runner& runner, std::span<const Point> points, double* values) {
  if (released.empty()) {
    runner.run(points, description.size, values);
    return;
  }
  for (std::size_t k = 0; k < points.size(); ++k) {
    evaluate_unheld(runner, points[k], released, values + k * runner.outputs);
  }
}

/// Evaluates with the modes that some switches have at this very point.
void TracedSystem::evaluate_unheld(Runner& runner, const Point& point,
                                   std::span<const int> switches, double* values) {
  const int first_mode = 1 + 2 * description.size + description.parameters;
  switch_arguments_.run({&point, 1}, description.size, arguments_.data());
  live_modes_ = modes;
  for (const int k : switches)
    live_modes_[k] = description.switches[k].range_of(arguments_[k]).mode;
  runner.set(first_mode, live_modes_);
  runner.run({&point, 1}, description.size, values);
  runner.set(first_mode, modes);
}

void TracedSystem::residual(std::span<const Point> points, double* values) {
  evaluate(residual_, points, values);
  if (modes.empty()) return;
  // A branch may be undefined past its switch, as in where(h > 0, sqrt(h), 0). The step that finds
  // the crossing then has to use the other branch there.
  for (const Point& point : points) {
    const bool defined = std::isfinite(std::reduce(values, values + description.size));
    if (!defined) evaluate_unheld(residual_, point, every_switch_, values);
    values += description.size;
  }
}

void TracedSystem::jacobian(std::span<const Point> points, double* values) {
  evaluate(jacobian_, points, values);
}

void TracedSystem::switch_arguments(std::span<const Point> points, double* values) {
  evaluate(switch_arguments_, points, values);
}

void TracedSystem::switch_jacobian(const Point& point, double* values) {
  evaluate(switch_jacobian_, {&point, 1}, values);
}

}  // namespace dynopt::integrate
