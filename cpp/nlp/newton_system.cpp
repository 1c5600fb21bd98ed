#include "nlp/newton_system.hpp"

#include <algorithm>
#include <cmath>

#include "base/simd.hpp"
namespace dynopt {
namespace {

constexpr double kFirstShift = 1e-4;
constexpr double kSmallestShift = 1e-20;
constexpr double kLargestShift = 1e30;
constexpr double kRankSoftness = 1e-9;
constexpr double kRigid = 1e20;  // the curvature that holds a fixed variable

}  // namespace

NewtonSystem::NewtonSystem(const BarrierForm& form) : form_(form), kkt_(form.nlp.structure) {}

void NewtonSystem::reset() {
  kkt_.reset();
  shift_ = last_shift_ = 0;
  rank_repair_ = shifted_in_a_row_ = 0;
  inverse_distances_.resize(form_.bounds());
  primal_.resize(form_.size);
  dual_.resize(form_.rows);
  solution_.resize(form_.variables + form_.rows);
  slack_entries_.clear();
  if (form_.slack_rows.empty()) return;
  row_steps_.resize(form_.rows);
  const Nlp& nlp = form_.nlp;
  for (int k = 0; const int row : nlp.structure.jacobian_rows) {
    if (nlp.row_lower[row] != nlp.row_upper[row]) slack_entries_.push_back(k);
    ++k;
  }
}

void NewtonSystem::invert_distances(const Iterate& at) {
  const int bounds = form_.bounds();
  vectorized([&] {
    for (int k = 0; k < bounds; ++k) inverse_distances_[k] = 1 / at.distances[k];
  });
}

Inertia NewtonSystem::try_factor(const Iterate& at, bool same_derivatives) {
  std::ranges::fill(primal_, shift_);
  for (int k = 0; k < form_.bounds(); ++k)
    primal_[form_.bound_index[k]] += at.z[k] * inverse_distances_[k];
  for (const int i : form_.fixed) primal_[i] = kRigid;
  std::ranges::fill(dual_, softness_);
  for (int r = 0; rank_repair_ > 0 && r < form_.rows; ++r) {
    if (rank_repair_ > 1 || form_.nlp.structure.defining[r] == 0) dual_[r] += kRankSoftness;
  }
  for (int i = form_.variables; const int r : form_.slack_rows) {
    dual_[r] = softness_ + 1 / std::max(primal_[i++], 1e-30);
  }
  const KktValues values{at.hessian, at.jacobian, std::span(primal_).first(form_.variables), dual_};
  return same_derivatives ? kkt_.refactor(values) : kkt_.factor(values);
}

bool NewtonSystem::factor(const Iterate& at, double least_shift, double softness) {
  invert_distances(at);
  softness_ = softness;
  rank_repair_ = std::min(rank_repair_, 1);
  shift_ = least_shift;
  const bool fine = correct(at, try_factor(at, false));
  if (shift_ > least_shift) last_shift_ = shift_;
  return fine;
}

bool NewtonSystem::correct(const Iterate& at, Inertia verdict) {
  const double given = shift_;
  while (verdict != Inertia::kCorrect) {
    // A singular matrix has dependent rows or a direction without curvature; try each in turn.
    if (verdict == Inertia::kSingular && rank_repair_ < (shift_ > given ? 2 : 1)) {
      ++rank_repair_;
    } else if (shift_ == given) {
      shift_ =
          std::max({4 * shift_, kSmallestShift, last_shift_ == 0 ? kFirstShift : last_shift_ / 3});
    } else {
      shift_ *= last_shift_ == 0 ? 100 : 8;
    }
    if (shift_ > kLargestShift) return false;
    verdict = try_factor(at, true);
  }
  return true;
}

bool NewtonSystem::is_convex(const Iterate& at, double shift) {
  invert_distances(at);
  softness_ = 0;
  shift_ = shift;
  return try_factor(at, false) != Inertia::kWrong;
}

void NewtonSystem::form_right_side(const Iterate& at, std::span<const double> residuals,
                                   std::span<const double> targets, Vector& forces) {
  const int n = form_.variables;
  for (int i = 0; i < form_.size; ++i) forces[i] = -at.lagrangian[i];
  for (int k = 0; k < form_.bounds(); ++k) {
    forces[form_.bound_index[k]] +=
        form_.bound_sign[k] * targets[k] * (inverse_distances_[k] - form_.bound_damping[k]);
  }
  std::copy_n(forces.begin(), n, solution_.begin());
  for (int r = 0; r < form_.rows; ++r) solution_[n + r] = -residuals[r];
  for (int i = n; const int r : form_.slack_rows)
    solution_[n + r] += forces[i++] * (dual_[r] - softness_);
}

bool NewtonSystem::solve(const Iterate& at, std::span<const double> residuals,
                         std::span<const double> targets, bool checked, Direction& direction) {
  for (int attempt = 0; attempt < 10; ++attempt) {
    form_right_side(at, residuals, targets, direction.w);
    Inertia verdict = Inertia::kCorrect;
    if (checked) {
      verdict = kkt_.solve(solution_);
    } else {
      kkt_.solve_unchecked(solution_);
    }
    if (verdict == Inertia::kCorrect) {
      recover(at, residuals, targets, direction);
      return true;
    }
    if (!correct(at, verdict)) break;
  }
  return false;
}

void NewtonSystem::recover(const Iterate& at, std::span<const double> residuals,
                           std::span<const double> targets, Direction& direction) {
  const int n = form_.variables;
  std::copy_n(solution_.begin(), n, direction.w.begin());
  std::copy_n(solution_.begin() + n, form_.rows, direction.y.begin());
  for (const int i : form_.fixed) direction.w[i] = 0;

  // A slack's step follows from its row or from its multiplier; take whichever divides least.
  // Its place in the direction still holds the force on it.
  const NlpStructure& s = form_.nlp.structure;
  for (const int r : form_.slack_rows) row_steps_[r] = residuals[r] - softness_ * direction.y[r];
  for (const int k : slack_entries_)
    row_steps_[s.jacobian_rows[k]] += at.jacobian[k] * direction.w[s.jacobian_columns[k]];
  for (int i = n; const int r : form_.slack_rows) {
    const double give = dual_[r] - softness_;
    direction.w[i] = give < 1 ? (direction.w[i] + direction.y[r]) * give : row_steps_[r];
    ++i;
  }

  const int bounds = form_.bounds();
  for (int k = 0; k < bounds; ++k)
    direction.distances[k] = form_.bound_sign[k] * direction.w[form_.bound_index[k]];
  vectorized([&] {
    Vec4 primal{};
    Vec4 dual{};
    const auto advance = [&](auto read, auto write) {
      const Vec4 z = read(at.z.data());
      const Vec4 inverse = read(inverse_distances_.data());
      const Vec4 closing = -read(direction.distances.data()) * inverse;
      const Vec4 step = read(targets.data()) * inverse - z + z * closing;
      write(step);
      primal = closing > primal ? closing : primal;
      dual = -step / z > dual ? -step / z : dual;
    };
    int k = 0;
    for (; k + 4 <= bounds; k += 4) {
      advance([k](const double* from) { return load4(from + k); },
              [&](Vec4 v) { store4(&direction.z[k], v); });
    }
    for (; k < bounds; ++k) {
      advance([k](const double* from) { return splat4(from[k]); },
              [&](Vec4 v) { direction.z[k] = v[0]; });
    }
    direction.primal_limit = 1 / std::max({primal[0], primal[1], primal[2], primal[3], 1e-300});
    direction.dual_limit = 1 / std::max({dual[0], dual[1], dual[2], dual[3], 1e-300});
  });
}

}  // namespace dynopt
