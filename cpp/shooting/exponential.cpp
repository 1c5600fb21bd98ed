#include "shooting/exponential.hpp"

#include <algorithm>

namespace dynopt::shooting {
namespace {

using integrate::kState;

constexpr int kTerms = 8;           // of the series, for an error near 1e-12
constexpr double kSmallNorm = 0.2;  // at which the series is summed

}  // namespace

FrozenJacobians::FrozenJacobians(integrate::System& system, const integrate::Options& options)
    : work_(system, options, 0),
      matrix_(work_),
      place_(work_.size, -1),
      jacobian_(system.description.jacobian.entries()),
      arguments_(system.modes.size()) {
  for (int j = 0; j < work_.size; ++j) {
    if (!work_.structure.differential[j]) continue;
    place_[j] = static_cast<int>(differential_.size());
    differential_.push_back(j);
  }
}

void FrozenJacobians::move_to(const integrate::Trajectory& steps, double t) {
  const auto step = std::min(std::ranges::lower_bound(steps.times, t) - steps.times.begin(),
                             std::ssize(steps.times) - 1);
  const double start = step > 0 ? steps.times[step - 1] : 0, h = steps.times[step] - start;
  const auto length = static_cast<std::ptrdiff_t>(steps.coefficients.size() / steps.times.size());
  const double theta = (t - start) / h;
  integrate::Block& state = work_.blocks[kState];
  for (int j = 0; j < work_.size; ++j) {
    double value = 0, slope = 0;
    for (std::ptrdiff_t k = length - work_.size + j; k >= 0; k -= work_.size) {
      slope = slope * theta + value;
      value = value * theta + steps.coefficients[step * length + k];
    }
    state.y[j] = value;
    state.slope[j] = slope / h;
    state.weights[j] = 1 / work_.tolerance(j, std::abs(value));
  }
  work_.t = t;
  integrate::System& system = work_.system;
  if (arguments_.empty()) return;
  const integrate::Point point = work_.point();
  system.switch_arguments({&point, 1}, arguments_.data());
  for (std::size_t k = 0; k < arguments_.size(); ++k) {
    system.modes[k] = system.description.switches[k].range_of(arguments_[k]).mode;
  }
  system.refresh();
}

/// Equations 13 and 14 of the paper, for an implicit system.
bool FrozenJacobians::linearize(std::span<const double> seeds, int directions) {
  const integrate::Pattern& pattern = work_.description.jacobian;
  const int size = work_.size, count = static_cast<int>(differential_.size());
  const integrate::Point point = work_.point();
  work_.jacobian({&point, 1}, jacobian_.data());
  response_.reset(size, count + directions);
  for (int i = 0; i < size; ++i) {
    for (int k = pattern.starts[i]; k < pattern.starts[i + 1]; ++k) {
      const int column = pattern.columns[k];
      if (column >= 2 * size) {
        const double* seed = seeds.data() + (column - 2 * size) * directions;
        add_scaled(response_.row(i) + count, -jacobian_[k], seed, directions);
      } else if (column < size && place_[column] >= 0) {
        response_.row(i)[place_[column]] -= jacobian_[k];
        jacobian_[k] = 0;
      }
    }
  }
  matrix_.reset();
  if (!matrix_.factor(jacobian_.data(), 1)) return false;
  matrix_.solve(response_.values.data(), nullptr, response_.columns);
  return true;
}

/// By scaling and squaring. Leaving out the identity keeps the digits of the slow modes.
bool FrozenJacobians::exponentiate(double h) {
  const int count = static_cast<int>(differential_.size()), width = response_.columns;
  const std::vector<double>& weights = work_.blocks[kState].weights;
  double norm = 0;
  for (const int i : differential_) {
    double sum = 0;
    for (int j = 0; j < count; ++j) {
      sum += std::abs(response_.row(i)[j]) * weights[i] / weights[differential_[j]];
    }
    norm = std::max(norm, h * sum);
  }
  if (!(norm < 1e100)) return false;
  const int squarings = norm > kSmallNorm ? std::ilogb(norm / kSmallNorm) + 1 : 0;
  scaled_.reset(count, width);
  for (int i = 0; i < count; ++i) {
    add_scaled(scaled_.row(i), std::ldexp(h, -squarings), response_.row(differential_[i]), width);
  }
  growth_ = term_ = scaled_;
  for (int order = 2; order <= kTerms; ++order) {
    product_.reset(count, width);
    add_product(scaled_, term_, product_);
    for (double& value : product_.values) value /= order;
    std::swap(term_, product_);
    add_scaled(growth_.values.data(), 1, term_.values.data(), count * width);
  }
  for (int k = 0; k < squarings; ++k) {
    product_ = growth_;
    for (double& value : product_.values) value *= 2;
    add_product(growth_, growth_, product_);
    std::swap(growth_, product_);
  }
  return true;
}

/// out = one row of a response, applied to the changes.
void FrozenJacobians::apply(const double* response, const Matrix& changes, double* out) const {
  std::copy_n(response + differential_.size(), changes.columns, out);
  for (const int j : differential_) {
    add_scaled(out, response[place_[j]], changes.row(j), changes.columns);
  }
}

bool FrozenJacobians::advance(const integrate::Trajectory& steps, std::span<const double> seeds,
                              double from, double to, int cells, Matrix& changes) {
  const double h = (to - from) / std::max(cells, 1);
  for (int cell = 0; cell < cells; ++cell) {
    move_to(steps, from + (cell + 0.5) * h);
    if (!linearize(seeds, changes.columns) || !exponentiate(h)) return false;
    product_.reset(growth_.rows, changes.columns);
    for (int i = 0; i < growth_.rows; ++i) apply(growth_.row(i), changes, product_.row(i));
    for (const int j : differential_) {
      add_scaled(changes.row(j), 1, product_.row(place_[j]), changes.columns);
    }
  }
  return true;
}

bool FrozenJacobians::complete(const integrate::Trajectory& steps, std::span<const double> seeds,
                               double t, Matrix& changes) {
  if (!work_.has_algebraics) return true;
  move_to(steps, t);
  if (!linearize(seeds, changes.columns)) return false;
  for (int j = 0; j < work_.size; ++j) {
    if (place_[j] < 0) apply(response_.row(j), changes, changes.row(j));
  }
  return true;
}

}  // namespace dynopt::shooting
