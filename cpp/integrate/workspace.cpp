#include "integrate/workspace.hpp"

#include <algorithm>

#include "base/simd.hpp"

namespace dynopt::integrate {
namespace {

constexpr double kNoiseMargin = 8;

int padded(int directions) { return directions <= 1 ? directions : (directions + 3) / 4 * 4; }

}  // namespace

double Block::norm(const double* errors) const {
  Vec4 sums{};
  int i = 0;
  for (; i + 4 <= length; i += 4) {
    const Vec4 scaled = load4(errors + i) * load4(&weights[i]);
    sums += scaled * scaled;
  }
  double sum = sum4(sums);
  for (; i < length; ++i) sum += (errors[i] * weights[i]) * (errors[i] * weights[i]);
  return std::isnan(sum) ? kInfinity : std::sqrt(sum / length);
}

Workspace::Workspace(System& evaluator, Options settings, int direction_count)
    : system(evaluator),
      description(evaluator.description),
      structure(description.structure),
      options(std::move(settings)),
      size(description.size),
      directions(direction_count),
      has_algebraics(std::ranges::count(structure.differential, 0) > 0),
      highest_index(std::ranges::max(structure.index)),
      rtol(std::ranges::min(options.rtol)),
      blocks{Block(size, 1), Block(size, padded(directions))},
      seeds(description.varying.size() * padded(directions)),
      direction_sizes(padded(directions), 1.0),
      peak(size),
      noise(size) {}

bool Workspace::residual(std::span<const Point> points, double* values) {
  system.residual(points, values);
  const int count = static_cast<int>(points.size());
  outcome.counts.residuals += count;
  for (int i = 0; i < count * size; ++i) {
    if (std::isfinite(values[i])) continue;
    blame(Status::kNotFinite, -1);
    outcome.equation = i % size;
    return false;
  }
  return true;
}

void Workspace::jacobian(std::span<const Point> points, double* values) {
  system.jacobian(points, values);
  const int count = static_cast<int>(points.size());
  outcome.counts.jacobians += count;
  const int length = count * description.jacobian.entries();
  for (int k = 0; k < length; ++k) values[k] = std::abs(values[k]) < kInfinity ? values[k] : 0.0;
}

void Workspace::linearized_residual(const double* jacobian_values, const double* s,
                                    const double* s_slope, double* values) const {
  const Pattern& pattern = description.jacobian;
  const int width = blocks[kSensitivity].width;
  const auto row_of = [&](int column) {
    if (column < size) return s + column * width;
    return column < 2 * size ? s_slope + (column - size) * width
                             : &seeds[(column - 2 * size) * width];
  };
  vectorized([&] {
    for (int i = 0; i < size; ++i) {
      double* out = values + i * width;
      const int first = pattern.starts[i], last = pattern.starts[i + 1];
      int j = 0;
      for (; j + 16 <= width; j += 16) {
        Vec4 sums[4] = {};
        for (int k = first; k < last; ++k) {
          const double* row = row_of(pattern.columns[k]) + j;
          for (int v = 0; v < 4; ++v) sums[v] += jacobian_values[k] * load4(row + 4 * v);
        }
        for (int v = 0; v < 4; ++v) store4(out + j + 4 * v, sums[v]);
      }
      for (; j + 4 <= width; j += 4) {
        Vec4 sum{};
        for (int k = first; k < last; ++k) {
          sum += jacobian_values[k] * load4(row_of(pattern.columns[k]) + j);
        }
        store4(out + j, sum);
      }
      if (width == 1) {
        double sum = 0;
        for (int k = first; k < last; ++k) sum += jacobian_values[k] * *row_of(pattern.columns[k]);
        *out = sum;
      }
    }
  });
}

void Workspace::weigh(Part part, double h, const double* final_y) {
  Block& block = blocks[part];
  const Block& state = blocks[kState];
  // A variable of index k is found only to within tolerance / h^(k - 1) (Hairer, Lubich and Roche,
  // 1989), with h measured here in tenths of the horizon.
  const auto discount = [&](int i) {
    if (structure.index[i] == 1) return 1.0;
    const double step = std::min(1.0, 10 * h / horizon);
    return structure.index[i] == 2 ? step : step * step;
  };
  if (part == kState) {
    for (int i = 0; i < size; ++i) {
      block.weights[i] =
          discount(i) / tolerance(i, std::max(std::abs(block.y[i]), std::abs(final_y[i])));
    }
    return;
  }
  vectorized([&] {
    const int width = block.width;
    for (int i = 0; i < size; ++i) {
      // A typical change along a direction may be off by as much as the variable itself.
      const double factor = discount(i), allowed = factor / state.weights[i];
      const double relative = options.rtol[i];
      DYNOPT_INDEPENDENT
      for (int j = 0; j < width; ++j) {
        const int k = i * width + j;
        const double change =
            direction_sizes[j] * std::max(std::abs(block.y[k]), std::abs(final_y[k]));
        block.weights[k] = factor * direction_sizes[j] / (allowed + relative * change);
      }
    }
  });
}

double Workspace::terms(const double* jacobian_values, int row) const {
  const Pattern& pattern = description.jacobian;
  const Block& state = blocks[kState];
  double sum = 0;
  for (int k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k) {
    const int column = pattern.columns[k];
    const double value = column < size ? state.y[column]
                         : column < 2 * size
                             ? state.slope[column - size]
                             : system.parameters[description.varying[column - 2 * size]];
    sum += std::abs(jacobian_values[k] * value);
  }
  return sum;
}

// The full effect on a state would be far too large: in a fast equilibrium, the rounding errors of
// the balances cancel exactly.
void Workspace::set_state_noise(const double* jacobian_values, double shift, double* errors) {
  const Pattern& pattern = description.jacobian;
  double share = 0;  // irregular, so that the errors of like equations do not cancel
  for (int j = 0; j < size; ++j) {
    const int row = structure.equation_of[j];
    const double error = kEpsilon * terms(jacobian_values, row);
    share += share < 0.382 ? 0.618 : -0.382;
    errors[row] = structure.differential[j] ? 0 : (0.5 + share) * error;
    if (!structure.differential[j]) continue;
    double diagonal = 0;
    for (int k = pattern.starts[row]; k < pattern.starts[row + 1]; ++k) {
      if (pattern.columns[k] == j) diagonal += std::abs(jacobian_values[k]);
      if (pattern.columns[k] == size + j) diagonal += std::abs(shift * jacobian_values[k]);
    }
    noise[j] = structure.regular && diagonal > 0 ? kNoiseMargin * error / diagonal : 0;
  }
}

void Workspace::set_algebraic_noise(const double* effects) {
  for (int j = 0; j < size; ++j) {
    if (structure.differential[j] || structure.index[j] > 1 || !std::isfinite(effects[j])) continue;
    noise[j] = std::max(kNoiseMargin * std::abs(effects[j]), 0.1 * noise[j]);
  }
}

double Workspace::first_step() const {
  const Block& state = blocks[kState];
  double extent = 0, speed = 0;
  for (int i = 0; i < size; ++i) {
    if (structure.index[i] > 1) continue;
    const double weight = 1 / tolerance(i, std::abs(state.y[i]));
    extent = std::max(extent, weight * std::abs(state.y[i]));
    speed = std::max(speed, weight * std::abs(state.slope[i]));
  }
  const double length = std::abs(horizon);
  if (speed == 0) return 1e-6 * length;
  return std::min(1e-3 * length, std::max(0.01 * extent, 1.0) / speed);
}

bool Workspace::blame(Status status, int variable) {
  outcome.status = status;
  outcome.variable = variable;
  outcome.equation = variable < 0 ? -1 : structure.equation_of[variable];
  return false;
}

bool Workspace::blame_largest(Part part, const double* errors) {
  const Block& block = blocks[part];
  int worst = 0;
  double largest = 0;
  for (int k = 0; k < block.length && !std::isnan(largest); ++k) {
    const double error = std::abs(errors[k] * block.weights[k]);
    if (!(error <= largest)) largest = error, worst = k;
  }
  return blame(Status::kStepTooSmall, worst / block.width);
}

NewtonMonitor::Verdict NewtonMonitor::judge(double correction_norm) {
  if (!std::isfinite(correction_norm)) return kFailed;
  if (correction_norm == 0) return kConverged;
  const bool measured = ++iterations > 1;
  if (measured) rate = correction_norm / previous_;
  previous_ = correction_norm;
  if (rate < 1 && rate * correction_norm <= (1 - rate) * tolerance_) return kConverged;
  if (!measured) return kContinue;
  double remaining = rate * correction_norm;
  for (int k = iterations; k < limit_; ++k) remaining *= rate;
  if (rate < 1 && remaining <= (1 - rate) * tolerance_) return kContinue;
  // Corrections far below the error tolerance that no longer shrink are rounding noise.
  return rate > 0.5 && correction_norm < 0.03 ? kConverged : kFailed;
}

}  // namespace dynopt::integrate
