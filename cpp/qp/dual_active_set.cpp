#include "qp/dual_active_set.hpp"

#include <algorithm>
#include <cmath>
#include <limits>
#include <utility>

namespace dynopt::qp {
namespace {

constexpr double kInfinity = std::numeric_limits<double>::infinity();
constexpr double kRounding = 1e-14;
constexpr double kFeasibility = 1e-12;   // relative to the terms of a constraint
constexpr double kContradiction = 1e-9;  // the least relative gap that proves infeasibility
constexpr double kDependence = 1e-11;    // the sine of the angle to the active normals' span
constexpr double kStale = 0.25;          // the share of the worst violation at which to scan again
constexpr Index kFewestCandidates = 8, kMostCandidates = 64;

}  // namespace

DualActiveSet::DualActiveSet(const InverseFactor& factor, const Constraints& constraints,
                             std::span<const double> guess, Poll poll)
    : factor_(factor),
      constraints_(constraints),
      poll_(std::move(poll)),
      size_(factor.size()),
      basis_(size_),
      watches_(constraints.lower.size()),
      x_(size_),
      pending_(size_),
      step_(size_),
      coordinates_(size_),
      weights_(size_),
      products_(kMostCandidates) {
  active_.reserve(size_);
  candidates_.reserve(watches_.size());
  normals_.reserve((kMostCandidates + kTileRows) * factor.stride());
  for (Index i = 0; i < constraints.rows.count; ++i) {
    watches_[size_ + i].norm = std::sqrt(dot(constraints.rows[i], constraints.rows[i], size_));
  }
  start_from(guess);
}

Status DualActiveSet::solve(std::span<const double> gradient) {
  const Index limit = iterations_ + 1000 + 20 * std::ssize(watches_);
  settle(gradient);
  Index wanted = std::clamp(size_ / 2, kFewestCandidates, kMostCandidates);
  for (Index scans = 0; iterations_ + scans < limit; ++scans) {
    if (poll_) poll_();
    if (!find_candidates(wanted)) {
      restore_active();
      if (!std::isfinite(travelled_)) return Status::kInaccurate;
      if (!find_candidates(wanted)) {
        for (Index j = 0; j < size_; ++j) {
          x_[j] = std::clamp(x_[j], constraints_.lower[j], constraints_.upper[j]);
        }
        return Status::kOptimal;
      }
    }
    transform_candidates();
    const Index added = add_candidates();
    move();
    if (added < 0) return Status::kInfeasible;
    // Neighbouring rows are often cured together, and then few are worth transforming.
    wanted = std::clamp(2 * added, kFewestCandidates, kMostCandidates);
  }
  return Status::kIterationLimit;
}

void DualActiveSet::write_multipliers(std::span<double> multipliers) const {
  std::ranges::fill(multipliers, 0.0);
  for (const Side& side : active_) multipliers[side.index] = side.sign * side.multiplier;
}

double DualActiveSet::value(Index index) const {
  return index < size_ ? x_[index] : dot(constraints_.rows[index - size_], x_.data(), size_);
}

double DualActiveSet::bound(const Side& side) const {
  return side.sign > 0 ? constraints_.upper[side.index] : constraints_.lower[side.index];
}

bool DualActiveSet::is_equality(Index index) const {
  return constraints_.lower[index] == constraints_.upper[index];
}

bool DualActiveSet::is_independent(const Side& side, double squared_remainder) const {
  return basis_.count() < size_ && std::sqrt(squared_remainder) > kDependence * side.norm;
}

// Whether the active constraints imply one whose normal is their combination with `weights_`.
// The bounds alone decide that, so the rounding error in x plays no part.
bool DualActiveSet::is_implied(const Side& side, double tolerance) const {
  double gap = -side.sign * bound(side), terms = std::abs(gap), reach = 0;
  for (Index i = 0; i < basis_.count(); ++i) {
    const double limit = active_[i].sign * bound(active_[i]);
    gap += weights_[i] * limit;
    terms += std::abs(weights_[i] * limit);
    reach = std::max(reach, std::abs(limit) / active_[i].norm);
  }
  return gap <= tolerance * (terms + 1e-3 * side.norm * reach);
}

void DualActiveSet::start_from(std::span<const double> guess) {
  const auto activate_candidates = [this] {
    if (poll_) poll_();
    transform_candidates();
    for (Index i = 0; i < std::ssize(candidates_); ++i) {
      const Side& side = candidates_[i];
      const double left = basis_.split(normal(i), side.norm * side.norm, coordinates_.data());
      // A nearly dependent constraint is left to the iteration, which adds it only if it must.
      if (is_independent(side, 1e-8 * left)) activate(side, normal(i), left);
    }
    candidates_.clear();
  };
  const auto propose = [&](const Side& side) {
    if (std::isfinite(bound(side))) candidates_.push_back(side);
    if (std::ssize(candidates_) == kMostCandidates) activate_candidates();
  };
  for (Index i = 0; i < std::ssize(watches_); ++i) {
    if (is_equality(i)) propose({i, 1});
  }
  activate_candidates();
  for (Index i = 0; i < std::ssize(guess); ++i) {
    if (guess[i] != 0 && !is_equality(i)) propose({i, guess[i] > 0 ? 1.0 : -1.0});
  }
  activate_candidates();
}

// Fills `normals_` with J' times each candidate's outward normal. Bounds go first: theirs are
// rows of J.
void DualActiveSet::transform_candidates() {
  const Index count = std::ssize(candidates_), stride = factor_.stride();
  const auto rows =
      std::ranges::partition(candidates_, [this](const Side& side) { return side.index < size_; });
  const Index bounds = count - std::ssize(rows);
  normals_.resize(std::max(std::ssize(normals_), (count + kTileRows) * stride));
  for (Index i = 0; i < bounds; ++i) {
    std::copy_n(factor_.row(candidates_[i].index), stride, normal(i));
  }
  for (Index first = bounds; first < count; first += kTileRows) {
    Tile tile{};
    for (Index i = 0; i < kTileRows; ++i) {
      tile.weights[i] =
          constraints_.rows[candidates_[std::min(first + i, count - 1)].index - size_];
    }
    factor_.transform(tile, normal(first));
  }
  for (Index i = 0; i < count; ++i) {
    if (candidates_[i].sign < 0) add_scaled(-2, normal(i), stride, normal(i));
    candidates_[i].norm = std::sqrt(dot(normal(i), normal(i), stride));
  }
}

void DualActiveSet::activate(const Side& side, const double* remainder, double squared_norm) {
  basis_.append(remainder, squared_norm, coordinates_.data());
  active_.push_back(side);
  watches_[side.index].active = true;
}

void DualActiveSet::deactivate(Index position, double* remainder) {
  basis_.remove(position, remainder, remainder != nullptr ? coordinates_.data() : nullptr);
  watches_[active_[position].index].active = false;
  active_.erase(active_.begin() + position);
  ++iterations_;
}

// Goes to the minimum on the active constraints, releasing those that pull the wrong way. The
// point is then dual feasible, as the iteration needs.
void DualActiveSet::settle(std::span<const double> gradient) {
  factor_.transform(gradient.data(), step_.data());
  for (Side& side : active_) side.excess = side.sign * (value(side.index) - bound(side));
  for (Index before = -1; before != basis_.count();) {
    before = basis_.count();
    for (Index i = 0; i < before; ++i) coordinates_[i] = active_[i].excess;
    basis_.solve_transposed(coordinates_.data());
    multiply(basis_.q(), step_.data(), weights_.data());
    for (Index i = 0; i < before; ++i) weights_[i] = coordinates_[i] -= weights_[i];
    basis_.solve(weights_.data());
    for (Index i = before - 1; i >= 0; --i) {
      const Side& side = active_[i];
      if (side.multiplier + weights_[i] >= 0 || is_equality(side.index)) continue;
      if (side.multiplier != 0) basis_.add_normal(-side.multiplier, i, step_.data());
      deactivate(i);
    }
  }
  for (Index i = 0; i < basis_.count(); ++i) active_[i].multiplier += weights_[i];
  add_scaled(-1, step_.data(), size_, pending_.data());
  add_combination(-1, basis_.q(), coordinates_.data(), pending_.data());
  move();
}

// Removes the rounding error that long steps leave in the active constraints.
void DualActiveSet::restore_active() {
  for (int pass = 0; pass < 3; ++pass) {
    bool exact = true;
    for (Index i = 0; i < basis_.count(); ++i) {
      const Side& side = active_[i];
      coordinates_[i] = side.sign * (value(side.index) - bound(side));
    }
    const double size = std::sqrt(dot(x_.data(), x_.data(), size_));
    for (Index i = 0; i < basis_.count() && exact; ++i) {
      exact = std::abs(coordinates_[i]) <= kRounding * size * watches_[active_[i].index].norm;
    }
    if (exact) break;
    basis_.solve_transposed(coordinates_.data());
    add_combination(-1, basis_.q(), coordinates_.data(), pending_.data());
    move();
  }
  for (const Side& side : active_) {
    if (side.index < size_) x_[side.index] = bound(side);
  }
}

void DualActiveSet::move() {
  std::ranges::fill(step_, 0.0);
  factor_.add_product(pending_.data(), step_.data());
  std::ranges::fill(pending_, 0.0);
  add_scaled(1, step_.data(), size_, x_.data());
  travelled_ += std::sqrt(dot(step_.data(), step_.data(), size_));
}

// Collects the constraints that x violates by the greatest distance.
bool DualActiveSet::find_candidates(Index most) {
  candidates_.clear();
  const double travelled = travelled_ * (1 + kRounding);
  const double length = std::sqrt(dot(x_.data(), x_.data(), size_));
  for (Index i = 0; i < std::ssize(watches_); ++i) {
    Watch& watch = watches_[i];
    if (watch.active || travelled < watch.safe_until) continue;
    const double present = value(i);
    const double above = present - constraints_.upper[i], below = constraints_.lower[i] - present;
    const double excess = std::max(above, below), distance = excess / watch.norm;
    watch.safe_until = travelled_ - distance;
    if (!(excess > 0) || watch.implied_at[above > below] == iterations_) continue;
    double tolerance = kFeasibility * (i < size_ ? std::abs(present) : watch.norm * length);
    if (excess <= tolerance && i >= size_) {
      tolerance = kFeasibility * absolute_dot(constraints_.rows[i - size_], x_.data(), size_);
    }
    if (excess > tolerance) {
      candidates_.push_back({i, above > below ? 1.0 : -1.0, excess, tolerance, distance});
    }
  }
  if (std::ssize(candidates_) > most) {
    // Until the candidates are transformed, `norm` holds the distance.
    std::ranges::nth_element(candidates_, candidates_.begin() + most, std::greater{}, &Side::norm);
    candidates_.resize(most);
  }
  return !candidates_.empty();
}

// Adds the worst candidate until none is much violated. Returns how many, or -1 if infeasible.
Index DualActiveSet::add_candidates() {
  Index added = 0;
  double least = 0;
  for (Index count = std::ssize(candidates_); count > 0; ++added) {
    Index worst = -1;
    double farthest = least;
    for (Index i = 0; i < count; ++i) {
      const Side& side = candidates_[i];
      if (side.excess > side.tolerance && side.excess > farthest * side.norm) {
        worst = i;
        farthest = side.excess / side.norm;
      }
    }
    if (worst < 0) break;
    std::swap(candidates_[worst], candidates_[--count]);
    if (worst != count) std::swap_ranges(normal(worst), normal(worst) + size_, normal(count));
    std::ranges::fill(step_, 0.0);
    if (!add(candidates_[count], normal(count))) return -1;
    add_scaled(1, step_.data(), size_, pending_.data());
    multiply({normal(0), count, size_, factor_.stride()}, step_.data(), products_.data());
    for (Index i = 0; i < count; ++i) candidates_[i].excess += products_[i];
    if (added == 0) least = kStale * farthest;
    least += kRounding * std::sqrt(dot(step_.data(), step_.data(), size_));
  }
  return added;
}

// The active inequality whose multiplier reaches zero first, if it does so within `step`.
Index DualActiveSet::first_to_leave(double& step) const {
  Index leaving = -1;
  for (Index i = 0; i < basis_.count(); ++i) {
    const Side& side = active_[i];
    if (weights_[i] > 0 && side.multiplier < step * weights_[i] && !is_equality(side.index)) {
      step = std::max(0.0, side.multiplier / weights_[i]);
      leaving = i;
    }
  }
  return leaving;
}

// Step 2 of Goldfarb and Idnani: raises the multiplier of a violated constraint until it holds,
// dropping active ones on the way. Adds the change of y to `step_`. False if it cannot hold.
bool DualActiveSet::add(Side side, double* remainder) {
  double left = basis_.split(remainder, side.norm * side.norm, coordinates_.data());
  while (true) {
    std::copy_n(coordinates_.data(), basis_.count(), weights_.data());
    basis_.solve(weights_.data());
    const bool independent = is_independent(side, left);
    if (!independent) {
      for (Index i = 0; i < basis_.count(); ++i) {
        if (std::abs(weights_[i]) * active_[i].norm < kDependence * side.norm) weights_[i] = 0;
      }
    }
    double step = independent ? side.excess / left : kInfinity;
    const Index leaving = first_to_leave(step);
    if (!independent && side.multiplier == 0 &&
        is_implied(side, leaving < 0 ? kContradiction : kFeasibility)) {
      watches_[side.index].implied_at[side.sign > 0] = iterations_;
      return true;
    }
    if (!independent && leaving < 0) return false;

    for (Index i = 0; i < basis_.count(); ++i) active_[i].multiplier -= step * weights_[i];
    side.multiplier += step;
    if (independent) {
      add_scaled(-step, remainder, size_, step_.data());
      side.excess -= step * left;
    }
    if (leaving < 0) {
      activate(side, remainder, left);
      ++iterations_;
      return true;
    }
    deactivate(leaving, remainder);
    left = dot(remainder, remainder, size_);
  }
}

}  // namespace dynopt::qp
