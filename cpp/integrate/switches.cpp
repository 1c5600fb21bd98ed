#include "integrate/switches.hpp"

#include <utility>

namespace dynopt::integrate {

Switches::Switches(Workspace& workspace)
    : work_(workspace),
      count_(static_cast<int>(workspace.description.switches.size())),
      follows_variables_(
          std::ranges::any_of(workspace.description.switch_jacobian.columns,
                              [&](int column) { return column < 2 * workspace.size; })),
      ranges_(count_),
      reversals_(count_),
      arguments_(count_),
      samples_((kLanes + 1) * count_),
      gradient_(workspace.description.switch_jacobian.entries()),
      curvature_(workspace.size),
      slope_before_(workspace.size),
      delays_(workspace.blocks[kSensitivity].width) {}

/// Gives each switch outside its range the mode of its argument. Returns one that changed, or -1.
int Switches::update_modes() {
  const Point point = work_.point();
  work_.system.switch_arguments({&point, 1}, arguments_.data());
  int changed = -1;
  for (int k = 0; k < count_; ++k) {
    const double argument = arguments_[k];
    Switch::Range& range = ranges_[k];
    if (!is_outside(k, argument)) continue;
    if (k == crossed_ && std::max(range.low - argument, argument - range.high) < 1e-2 * travel_) {
      // Solving again for an algebraic argument can put it back by the integration error.
      range.low = std::min(range.low, argument);
      range.high = std::max(range.high, std::nextafter(argument, kInfinity));
      continue;
    }
    range = work_.description.switches[k].range_of(argument);
    if (range.mode != work_.system.modes[k]) changed = k;
    work_.system.modes[k] = range.mode;
  }
  if (changed >= 0) work_.system.refresh();
  return changed;
}

bool Switches::settle(Starter& starter) {
  // One switch's argument may hold the modes of others, so changes can come in a chain.
  int changed = -1;
  for (int round = 0; round < 2 * count_ + 4; ++round) {
    const bool solved = starter.settle();
    changed = count_ > 0 ? update_modes() : -1;
    if (changed < 0) return solved;
  }
  work_.blame(Status::kChatter, -1);
  work_.outcome.variable = changed;
  return false;
}

bool Switches::start(Starter& starter) {
  crossed_ = -1;
  longest_step = kInfinity;
  work_.system.released.clear();
  std::ranges::fill(reversals_, Reversals{});
  for (int k = 0; k < count_; ++k) {
    ranges_[k] = work_.description.switches[k].range_of(0);
    work_.system.modes[k] = ranges_[k].mode;
  }
  work_.system.refresh();
  if (count_ > 0) update_modes();
  return settle(starter) && (work_.directions == 0 || starter.settle_sensitivities());
}

double Switches::distance(int which, double argument, bool upward) const {
  const Switch::Range& range = ranges_[which];
  return upward ? argument - range.high : std::nextafter(range.low, -kInfinity) - argument;
}

Point Switches::point_at(Interpolant& step, double theta, int lane) const {
  if (follows_variables_) return step.point(theta, lane);
  Point point = work_.point();
  point.t = step.start + theta * step.h;
  return point;
}

double Switches::argument_at(Interpolant& step, int which, double theta) {
  const Point point = point_at(step, theta, 0);
  work_.system.switch_arguments({&point, 1}, arguments_.data());
  return arguments_[which];
}

/// The first share of the step at which one switch is seen outside its range, or infinity. Between
/// the samples, it looks where a parabola through three of them turns.
double Switches::first_excursion(Interpolant& step, int which) {
  for (int i = 1; i <= kLanes; ++i) {
    if (is_outside(which, sample(i, which))) return static_cast<double>(i) / kLanes;
    if (i == 1) continue;
    const double rise = (sample(i, which) - sample(i - 2, which)) / 2;
    const double bend = sample(i, which) - 2 * sample(i - 1, which) + sample(i - 2, which);
    if (!(std::abs(rise) < std::abs(bend))) continue;
    const double turn = (i - 1 - rise / bend) / kLanes;
    const bool near = is_outside(which, sample(i - 1, which) - bend);
    if (near && is_outside(which, argument_at(step, which, turn))) return turn;
  }
  return kInfinity;
}

/// Error control resolves arguments made of states, but not one that swings with time itself.
void Switches::limit_step(const Interpolant& step, int which) {
  const Pattern& pattern = work_.description.switch_jacobian;
  const int last = pattern.starts[which + 1] - 1;
  const int time_column = work_.description.time_column();
  if (last < pattern.starts[which] || pattern.columns[last] != time_column) return;
  const auto [least, most] =
      std::minmax({sample(1, which), sample(2, which), sample(3, which), sample(4, which)});
  const double clearance = std::min(least - ranges_[which].low, ranges_[which].high - most);
  const double third_difference =
      sample(4, which) - sample(1, which) + 3 * (sample(2, which) - sample(3, which));
  const double growth =
      std::cbrt(0.01 * std::max(clearance, most - least) / std::abs(third_difference));
  const double limit = std::max(growth * std::abs(step.h), 1e-5 * std::abs(work_.horizon));
  if (limit < longest_step) longest_step = limit;
}

double Switches::find_crossing(Interpolant& step) {
  if (count_ == 0) return kInfinity;
  std::array<Point, kLanes> points{};
  for (int lane = 0; lane < kLanes; ++lane)
    points[lane] = point_at(step, (lane + 1.0) / kLanes, lane);
  std::ranges::copy(arguments_, samples_.begin());
  work_.system.switch_arguments(points, &samples_[count_]);
  double first = kInfinity;
  longest_step = kInfinity;
  for (int k = 0; k < count_; ++k) {
    limit_step(step, k);
    const double high = first_excursion(step, k);
    const double low = (std::ceil(high * kLanes) - 1) / kLanes;
    if (low >= first) continue;
    const double outside = argument_at(step, k, high);
    const bool upward = outside >= ranges_[k].high;
    const auto distance_at = [&](double theta) {
      return distance(k, argument_at(step, k, theta), upward);
    };
    const double below = distance_at(low), above = distance(k, outside, upward);
    const double theta = step.locate(low, std::min(below, 0.0), high, above, distance_at);
    if (theta >= first) continue;
    first = theta;
    crossed_ = k;
    upward_ = upward;
    travel_ = above - below;
  }
  std::copy_n(&samples_[kLanes * count_], count_, arguments_.begin());
  return first;
}

/// Differentiates "argument = threshold" (Galan, Feehery and Barton, "Parametric sensitivity
/// functions for hybrid discrete/continuous systems", Appl. Numer. Math. 31, 1999).
void Switches::find_delays(Interpolant& step, double theta) {
  const Pattern& pattern = work_.description.switch_jacobian;
  const Block& block = work_.blocks[kSensitivity];
  const int size = work_.size, width = block.width;
  const Point point = work_.point();
  work_.system.switch_jacobian(point, gradient_.data());
  step.evaluate(kState, theta, curvature_.data(), 2);
  std::ranges::fill(delays_, 0.0);
  double speed = 0;
  for (int k = pattern.starts[crossed_]; k < pattern.starts[crossed_ + 1]; ++k) {
    const int column = pattern.columns[k];
    const double* row = nullptr;
    if (column < size) {
      speed += gradient_[k] * point.slope[column];
      row = &block.y[column * width];
    } else if (column < 2 * size) {
      speed += gradient_[k] * curvature_[column - size];
      row = &block.slope[(column - size) * width];
    } else if (column < work_.description.time_column()) {
      row = &work_.seeds[(column - 2 * size) * width];
    } else {
      speed += gradient_[k];
    }
    if (row != nullptr) combine(delays_.data(), width, {1, -gradient_[k]}, {delays_.data(), row});
  }
  for (double& delay : delays_) delay = std::isfinite(delay / speed) ? delay / speed : 0;
}

void Switches::shift_sensitivities(double sign) {
  Block& block = work_.blocks[kSensitivity];
  for (int j = 0; j < work_.size; ++j) {
    double* row = &block.y[j * block.width];
    combine(row, block.width, {1, sign * work_.blocks[kState].slope[j]}, {row, delays_.data()});
  }
}

/// A solution can come to rest on a switch across which the slopes are continuous, as two levels do
/// under the flow sign(x) sqrt(|x|). A held branch would drive it off again, so the hold ends.
void Switches::release_if_resting() {
  Reversals& last = reversals_[crossed_];
  const std::int64_t step = work_.outcome.counts.steps;
  const bool reverses = upward_ != last.was_upward && step - last.step <= 8 + count_;
  last = {reverses ? last.count + 1 : 0, upward_, step};
  if (last.count < 4) return;
  for (int j = 0; j < work_.size; ++j) {
    const double jump =
        std::abs((work_.blocks[kState].slope[j] - slope_before_[j]) * work_.horizon);
    if (work_.structure.differential[j] && jump > 1e-4 * work_.peak[j] + work_.tolerance(j, 0))
      return;
  }
  work_.system.released.push_back(crossed_);
  ranges_[crossed_].low = -kInfinity;
  ranges_[crossed_].high = kInfinity;
}

bool Switches::cross(Interpolant& step, double theta, Starter& starter) {
  ++work_.outcome.counts.switches;
  slope_before_ = work_.blocks[kState].slope;
  const bool has_sensitivities = work_.directions > 0;
  if (has_sensitivities) {
    find_delays(step, theta);
    shift_sensitivities(1);
  }
  const double travel = std::exchange(travel_, 0);  // this first change is no integration error
  update_modes();
  travel_ = travel;
  if (!settle(starter)) return false;
  release_if_resting();
  if (has_sensitivities) shift_sensitivities(-1);
  return !has_sensitivities || starter.settle_sensitivities();
}

}  // namespace dynopt::integrate
