#include "nlp/interior_point.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <cstdio>

#include "nlp/knobs.hpp"

namespace dynopt {
namespace {

constexpr double kAcceptable = 100;  // times the tolerance, when rounding stops further progress
constexpr double kRunaway = 1e12;
constexpr int kRememberedErrors = 4;

double now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

}  // namespace

InteriorPoint::InteriorPoint(Nlp& nlp)
    : form_(nlp), newton_(form_), line_search_(form_, newton_), restoration_(form_, newton_) {}

InteriorPointResult InteriorPoint::minimize(std::span<const double> x,
                                            std::span<const double> multipliers,
                                            const InteriorPointOptions& options) {
  run_ = {};
  run_.options = &options;
  run_.deadline = now() + options.seconds;
  run_.adaptive = !options.cautious && knob("ADAPT", 1) > 0;
  form_.refresh();
  form_.resize(at_);
  form_.resize(trial_);
  form_.resize(direction_);
  targets_.resize(form_.bounds());
  newton_.reset();
  newton_.solver().set_threads(options.threads);
  std::ranges::copy(x, at_.w.begin());

  std::optional<Status> status;
  if (!(multipliers.empty() ? start_cold() : start_warm(multipliers)))
    status = Status::kEvaluationError;
  line_search_.reset(at_.violation);
  while (!status) status = iterate();
  finish(*status);
  return std::move(run_.result);
}

InteriorPointResult InteriorPoint::abandon() {
  finish(Status::kInterrupted);
  return std::move(run_.result);
}

std::optional<Status> InteriorPoint::iterate() {
  const Errors errors = form_.errors(at_);
  const std::optional<Status> limit = record(errors);
  if (const std::optional<Status> status = verdict(errors)) {
    if (*status != Status::kOptimal || limit || !leave_saddle())
      return limit == Status::kInterrupted ? limit : status;
  } else if (limit) {
    return limit;
  } else if (!take_step(errors)) {
    return restore(errors);
  }
  ++run_.result.iterations;
  return std::nullopt;
}

bool InteriorPoint::start_cold() {
  const double push = knob("PUSH", 1e-2);
  form_.push_inside(at_.w, 0, push);
  form_.reset_slacks(at_);
  form_.push_inside(at_.w, form_.variables, push);
  form_.evaluate(at_);
  run_.largest_mu = knob("MUMAX", 1e1);
  return restart(knob("MU0", 0.1));
}

/// Takes the bounds' multipliers from stationarity, and centres each against its distance.
bool InteriorPoint::start_warm(std::span<const double> multipliers) {
  form_.push_inside(at_.w, 0, 1e-14);
  form_.reset_slacks(at_);
  const Vector slacks(at_.w.begin() + form_.variables, at_.w.end());
  form_.push_inside(at_.w, form_.variables, 1e-14);
  form_.evaluate(at_);
  std::ranges::copy(multipliers, at_.y.begin());
  if (!at_.finite() || !form_.differentiate(at_, 1)) return start_cold();

  for (int k = 0; k < form_.bounds(); ++k) {
    const double force = form_.bound_sign[k] * at_.lagrangian[form_.bound_index[k]];
    at_.z[k] = force > at_.distances[k] ? force : 0;
  }
  const Errors errors = form_.errors(at_);
  const double distance = std::max(errors.primal, knob("WD", 1e-2) * errors.dual);
  run_.mu = std::clamp(knob("WM", 1) * std::pow(distance, knob("WP", 1.5)), final_barrier(),
                       knob("WX", 1e-3));
  run_.largest_mu = knob("WL", 1e-1);
  for (int k = 0; k < form_.bounds(); ++k) {
    const int i = form_.bound_index[k];
    const double gap = at_.distances[k] - at_.z[k];
    const double root = std::sqrt(gap * gap + 4 * run_.mu);
    const double centred = gap < 0 ? 2 * run_.mu / (root - gap) : at_.distances[k] + 0.0 * root;
    const double wanted = std::min(gap < 0 ? centred : std::sqrt(run_.mu) * knob("WS", 0.1),
                                   0.1 * (form_.upper[i] - form_.lower[i]));
    at_.w[i] += form_.bound_sign[k] * std::max(0.0, wanted - at_.distances[k]);
  }
  form_.evaluate(at_);
  for (int k = 0; k < form_.bounds(); ++k) at_.z[k] = run_.mu / at_.distances[k];
  return (at_.finite() && form_.differentiate(at_, 1)) || start_cold();
}

/// Gives the present primal point new multipliers.
bool InteriorPoint::restart(double mu) {
  run_.mu = mu;
  run_.recent_errors.clear();
  line_search_.clear();
  for (int k = 0; k < form_.bounds(); ++k) at_.z[k] = std::max(mu / at_.distances[k], 0.0);
  if (knob("Z1", 0) > 0) std::ranges::fill(at_.z, mu * knob("Z1", 0));
  std::ranges::fill(at_.y, 0.0);
  if (!at_.finite() || !form_.differentiate(at_, 1)) return false;
  if (knob("LS", 1) > 0) estimate_multipliers();
  return true;
}

/// Least-squares multipliers, without which the first Hessian lacks the constraints' curvature.
void InteriorPoint::estimate_multipliers() {
  const Vector none(form_.rows, 0.0);
  std::ranges::fill(at_.hessian, 0.0);
  std::ranges::fill(targets_, run_.mu * knob("LT", 0));
  if (newton_.factor(at_, 1.0) && newton_.solve(at_, none, targets_, true, direction_) &&
      largest_magnitude(direction_.y) < knob("YMAX", 1e2) * form_.variables) {
    at_.y = direction_.y;
  }
  form_.differentiate(at_, 1);
}

/// Low enough that the barrier's total pull on the objective is within the tolerance.
double InteriorPoint::final_barrier() const {
  const double share = std::abs(at_.objective) / std::max(1, form_.bounds());
  return run_.options->tolerance * std::clamp(share, 1e-4, 0.1);
}

std::optional<Status> InteriorPoint::verdict(const Errors& errors) {
  const double tolerance = run_.options->tolerance;
  const double error = errors.overall(0);
  if (error <= tolerance && errors.mean_complementarity <= 3 * final_barrier())
    return Status::kOptimal;
  run_.nearly_converged = error <= kAcceptable * tolerance ? run_.nearly_converged + 1 : 0;
  if (run_.nearly_converged > 12) return Status::kOptimal;
  const double size = largest_magnitude(at_.w);
  if (size > kRunaway || at_.objective < -kRunaway * kRunaway) {
    const bool falling = at_.objective < run_.result.log.front().objective;
    return falling && errors.primal < 1e-3 * size ? Status::kUnbounded : Status::kStalled;
  }
  return std::nullopt;
}

/// Logs the iterate, keeps it if it is the best so far, and checks the limits.
std::optional<Status> InteriorPoint::record(const Errors& errors) {
  InteriorPointResult& result = run_.result;
  const InteriorPointOptions& options = *run_.options;
  const auto x = std::span<const double>(at_.w).first(form_.variables);
  result.log.push_back(
      {at_.objective, errors.primal, std::max(errors.dual, errors.complementarity), run_.step});
  if (knob("V", 0) > 0)
    std::printf("%3d %c f %.9e p %.1e d %.1e c %.1e mu %.1e a %.1e sh %.1e |dw| %.1e |y| %.1e\n",
                result.iterations,
                errors.dual == 0 ? 'r'
                : run_.adaptive  ? 'a'
                                 : 'm',
                at_.objective, errors.primal, errors.dual, errors.complementarity, run_.mu,
                run_.step, newton_.shift(), largest_magnitude(direction_.w),
                largest_magnitude(at_.y));
  const double violation = std::max(errors.primal, kAcceptable * options.tolerance);
  if (std::pair(violation, at_.objective) < std::pair(run_.best_violation, run_.best_objective)) {
    run_.best_violation = violation;
    run_.best_objective = at_.objective;
    result.x.assign(x.begin(), x.end());
  }
  if (options.monitor && options.monitor(result.iterations, result.log.back(), x))
    return Status::kInterrupted;
  if (result.iterations >= options.max_iterations) return Status::kIterationLimit;
  if (now() > run_.deadline) return Status::kTimeLimit;
  return std::nullopt;
}

/// A symmetric guess can lead straight to a saddle or a maximum. If so, moves off it.
bool InteriorPoint::leave_saddle() {
  constexpr double kFlat = 1e-4;
  const bool suspect = run_.result.iterations == 0 || newton_.shift() > kFlat;
  if (!suspect || run_.saddles_left >= 2 || newton_.is_convex(at_, kFlat)) return false;
  ++run_.saddles_left;
  trial_.w = at_.w;
  for (int i = 0; i < form_.variables; ++i)
    trial_.w[i] += 1e-2 * (0.5 + std::fmod(0.618034 * i, 1.0));
  form_.push_inside(trial_.w, 0, 1e-3);
  form_.evaluate(trial_);
  if (!trial_.finite()) return false;
  std::swap(static_cast<Point&>(at_), trial_);
  line_search_.reset(at_.violation);
  run_.nearly_converged = 0;
  if (restart(1e-3)) return true;
  std::swap(static_cast<Point&>(at_), trial_);
  return restart(1e-3);
}

bool InteriorPoint::take_step(const Errors& errors) {
  if (!newton_.factor(at_)) return false;
  choose_rule(errors);
  if (run_.adaptive && form_.bounds() > 0) {
    if (probe(errors) && advance(knob("BT", 0) > 0)) return true;
  } else {
    lower_barrier(errors);
  }
  std::ranges::fill(targets_, run_.mu);
  if (!advance(true)) return false;
  // Many tiny steps far from feasibility mean that the linearization has no room in the bounds.
  run_.short_steps =
      run_.step < knob("SS", 1e-2) && errors.primal > 1e-4 ? run_.short_steps + 1 : 0;
  return run_.short_steps < knob("SN", 10);
}

/// The adaptive rule holds while the optimality error keeps falling below one of its last values.
void InteriorPoint::choose_rule(const Errors& errors) {
  if (run_.options->cautious || knob("ADAPT", 1) == 0) return;
  std::vector<double>& recent = run_.recent_errors;
  const double error = errors.primal + errors.dual + errors.mean_complementarity;
  const bool progress = static_cast<int>(recent.size()) < knob("NR", kRememberedErrors) ||
                        error < 0.9999 * std::ranges::max(recent);
  if (progress && (run_.adaptive || errors.overall(run_.mu) <= knob("BACK", 1e9) * run_.mu)) {
    run_.adaptive = true;
    if (static_cast<int>(recent.size()) == knob("NR", kRememberedErrors))
      recent.erase(recent.begin());
    recent.push_back(error);
  } else if (run_.adaptive) {
    run_.adaptive = false;
    run_.mu = std::clamp(0.8 * errors.mean_complementarity, final_barrier(), run_.largest_mu);
    line_search_.clear();
  }
}

/// Equation 7 of Waechter and Biegler, once the barrier problem is solved well enough.
void InteriorPoint::lower_barrier(const Errors& errors) {
  while (run_.mu > 1.5 * final_barrier() &&
         errors.overall(run_.mu) <=
             knob("KE", 10) * std::max(run_.mu, 0.1 * run_.options->tolerance)) {
    run_.mu = std::max(final_barrier(), std::min(0.2 * run_.mu, std::pow(run_.mu, 1.5)));
    if (form_.bounds() > 0) line_search_.clear();
  }
}

/// Sets mu by how far the step to mu = 0 gets, and aims the next at that step's second-order error.
bool InteriorPoint::probe(const Errors& errors) {
  std::ranges::fill(targets_, 0.0);
  if (!newton_.solve(at_, at_.residuals, targets_, false, direction_)) return false;
  const double primal = std::min(1.0, direction_.primal_limit);
  const double dual = std::min(1.0, direction_.dual_limit);
  double reached = 0;
  for (int k = 0; k < form_.bounds(); ++k) {
    reached +=
        (at_.distances[k] + primal * direction_.distances[k]) * (at_.z[k] + dual * direction_.z[k]);
  }
  if (!std::isfinite(reached)) return false;
  const double mean = errors.mean_complementarity;
  const double ratio = std::max(reached, 0.0) / form_.bounds() / mean;
  double mu = std::min(std::pow(ratio, knob("PW", 3)), knob("SMAX", 1)) * mean;
  // Far from feasibility the linear model promises too much.
  mu = std::max(mu, std::min(run_.mu, knob("SG", 0.01) * std::pow(errors.primal, knob("SP", 1))));
  mu = std::max(mu, std::min(run_.mu, knob("DG", 0) * errors.dual));
  if (newton_.shift() > 0) mu = std::max(mu, knob("NC", 0.2) * run_.mu);
  run_.mu = std::clamp(mu, final_barrier(), std::max(run_.largest_mu, final_barrier()));
  if (knob("CL", 1) > 0) line_search_.clear();
  const double weight = knob("CW", 1) == 1   ? primal * dual
                        : knob("CW", 1) == 2 ? std::min(primal, dual)
                        : knob("CW", 1) == 3 ? 1
                                             : 0;
  if (weight == 0 || std::min(primal, dual) < knob("CM", 0)) return false;
  for (int k = 0; k < form_.bounds(); ++k)
    targets_[k] = run_.mu - weight * direction_.distances[k] * direction_.z[k];
  return true;
}

/// Solves for the step to the present targets, and takes as much of it as the filter accepts.
bool InteriorPoint::advance(bool backtrack) {
  if (!newton_.solve(at_, at_.residuals, targets_, true, direction_)) return false;
  FilterLineSearch::Request request{
      run_.mu, std::max(knob("TAU", 0.99), 1 - std::max(run_.mu, 1e-8) * knob("TM", 1)), 1,
      backtrack};
  request.longest = std::min(1.0, knob("TR", 1e9) / largest_magnitude(direction_.w));
  for (int attempt = 0; attempt < 5; ++attempt) {
    const double step = line_search_.search(at_, direction_, targets_, request, trial_);
    if (step == 0) break;
    const double dual_step = std::min(1.0, request.fraction * direction_.dual_limit);
    std::swap(static_cast<Point&>(at_), trial_);
    for (int r = 0; r < form_.rows; ++r) at_.y[r] += step * direction_.y[r];
    if (form_.differentiate(at_, 1)) {
      form_.take_dual_step(at_, direction_, dual_step, run_.mu);
      run_.step = step;
      return true;
    }
    // The values were finite there but the slopes are not, so go back and stop short of it.
    std::swap(static_cast<Point&>(at_), trial_);
    for (int r = 0; r < form_.rows; ++r) at_.y[r] -= step * direction_.y[r];
    form_.differentiate(at_, 1);
    line_search_.clear();
    request.longest = step / 2;
  }
  return false;
}

std::optional<Status> InteriorPoint::restore(const Errors& errors) {
  const double acceptable = kAcceptable * run_.options->tolerance;
  if (errors.overall(0) <= acceptable) return Status::kOptimal;
  if (++run_.result.restorations > 50 || errors.primal <= run_.options->tolerance)
    return Status::kStalled;
  run_.short_steps = 0;
  restoration_.begin(at_);
  Restoration::Progress progress = Restoration::Progress::kContinue;
  while (true) {
    progress = restoration_.step(at_, trial_, direction_);
    run_.step = restoration_.step_length();
    ++run_.result.iterations;
    if (progress != Restoration::Progress::kContinue) break;
    if (const auto limit = record({.primal = largest_magnitude(at_.residuals)})) return limit;
  }
  if (progress == Restoration::Progress::kFailed) return Status::kStalled;
  if (progress == Restoration::Progress::kStationary) {
    return largest_magnitude(at_.residuals) > acceptable ? Status::kInfeasible : Status::kStalled;
  }
  const double mu = std::max(run_.mu, std::min(knob("RM", 0.1), largest_magnitude(at_.residuals)));
  return restart(mu) ? std::nullopt : std::optional(Status::kEvaluationError);
}

void InteriorPoint::finish(Status status) {
  InteriorPointResult& result = run_.result;
  result.status = status;
  result.counts = newton_.solver().counts();
  const bool last_is_best =
      status == Status::kOptimal || status == Status::kInfeasible || status == Status::kUnbounded;
  if (last_is_best || result.x.empty())
    result.x.assign(at_.w.begin(), at_.w.begin() + form_.variables);
  for (int i = 0; i < form_.variables; ++i)
    result.x[i] = std::clamp(result.x[i], form_.nlp.lower[i], form_.nlp.upper[i]);
  result.multipliers = at_.y;
  result.bound_multipliers.assign(form_.variables, 0.0);
  for (int k = 0; k < form_.bounds(); ++k) {
    const int i = form_.bound_index[k];
    if (i < form_.variables) result.bound_multipliers[i] -= form_.bound_sign[k] * at_.z[k];
  }
  for (const int i : form_.fixed) result.bound_multipliers[i] = -at_.lagrangian[i];
}

}  // namespace dynopt
