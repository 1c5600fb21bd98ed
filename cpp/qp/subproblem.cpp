#include "qp/subproblem.hpp"

#include <algorithm>
#include <cmath>

#include "qp/input_checks.hpp"

namespace dynopt::qp {

Status solve_factored(const InverseFactor& factor, Numbers gradient, const Constraints& constraints,
                      Numbers guess, std::span<double> x, std::span<double> duals,
                      const Poll& poll) {
  std::ranges::fill(x, 0.0);
  std::ranges::fill(duals, 0.0);
  if (!is_finite(gradient) || !is_valid(constraints)) return Status::kInaccurate;
  DualActiveSet solver(factor, constraints, guess, poll);
  const Status status = solver.solve(gradient);
  std::ranges::copy(solver.x(), x.begin());
  solver.write_multipliers(duals);
  return status;
}

Subproblem::Subproblem(ReducedSpace& reduced, Numbers row_values, Numbers forces)
    : space(reduced),
      values(row_values.begin(), row_values.end()),
      range_step(reduced.program().structure.variables),
      range_changes(reduced.watched().size()),
      lower(range_changes.size()),
      upper(lower.size()),
      active(lower.size()) {
  std::vector<double> residual(values.size());
  space.residual(values, residual);
  reduced.range_step(residual, range_step);
  space.inequality_changes(range_step, std::span(range_changes).subspan(space.freedom()));
  for (std::size_t i = 0; i < lower.size(); ++i) {
    const int row = space.watched()[i];
    const double level = values[row] + range_changes[i];
    lower[i] = space.program().lower[row] - level;
    upper[i] = space.program().upper[row] - level;
    active[i] = forces[row];
  }
}

void Subproblem::confine(double radius, std::span<double> low, std::span<double> high) const {
  std::ranges::copy(lower, low.begin());
  std::ranges::copy(upper, high.begin());
  for (Index i = 0; i < space.freedom(); ++i) {
    low[i] = std::clamp(low[i], -radius, radius);
    high[i] = std::clamp(high[i], -radius, radius);
  }
}

bool Subproblem::solve(const InverseFactor& factor, Numbers cross, double radius,
                       std::span<double> p, std::span<double> duals, const Poll& poll) const {
  std::vector<double> gradient(space.reduced_gradient().begin(), space.reduced_gradient().end());
  add_scaled(1, cross.data(), std::ssize(cross), gradient.data());
  std::vector<double> low(lower.size()), high(lower.size());
  confine(radius, low, high);
  return solve_factored(factor, gradient, {space.normals(), low, high}, active, p, duals, poll) ==
         Status::kOptimal;
}

StepMeasures Subproblem::compose(Numbers p, Numbers duals, Numbers range_part, double radius,
                                 bool relaxed, std::span<double> direction,
                                 std::span<double> forces) const {
  const Index size = space.freedom();
  const Rows normals = space.normals();
  multiply(space.null_space(), p.data(), direction.data());
  add_scaled(1, range_part.data(), std::ssize(direction), direction.data());

  StepMeasures step{};
  std::vector<double> stationarity(space.reduced_gradient().begin(),
                                   space.reduced_gradient().end());
  std::ranges::fill(forces, 0.0);
  for (Index i = 0; i < std::ssize(duals); ++i) {
    // The region's own walls are no constraints of the problem.
    const bool is_wall = i < size && std::abs(duals[i] > 0 ? upper[i] : lower[i]) > radius;
    if (duals[i] == 0 || is_wall) continue;
    forces[space.watched()[i]] = duals[i];
    step.range_work += duals[i] * range_changes[i];
    if (i < size) stationarity[i] += duals[i];
    if (i >= size) add_scaled(duals[i], normals[i - size], size, stationarity.data());
    // A force that acts across a gap is an error too.
    const double move = i < size ? p[i] : dot(normals[i - size], p.data(), size);
    step.optimality = std::max(step.optimality, std::abs(duals[i] * move));
  }
  step.optimality = std::max(step.optimality, largest(stationarity));
  step.promise = std::abs(dot(stationarity.data(), p.data(), size));
  step.length = largest(p);
  step.slope = dot(space.slopes().gradient.data(), direction.data(), std::ssize(direction));
  if (relaxed || space.has_redundant_rows()) {
    std::vector<double> reached = values;
    space.program().add_change(space.slopes().jacobian, direction, reached);
    step.violation = space.program().violation(reached).total;
  }
  return step;
}

}  // namespace dynopt::qp
