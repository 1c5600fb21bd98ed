#include "nlp/interior_point.hpp"

#include <algorithm>
#include <chrono>
#include <cmath>
#include <numeric>
#include <utility>

namespace dynopt {
namespace {

constexpr double kAcceptable = 100;  // times the tolerance, when rounding stops further progress
constexpr double kRunaway = 1e12;
constexpr int kShortStepsAllowed = 10;
constexpr int kMostTightenings = 4;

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
  run_.origin = x;
  run_.deadline = now() + options.seconds;
  run_.adaptive = !options.cautious;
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
  const Errors errors = form_.errors(at_, trial_.w);
  const std::optional<Status> limit = record(errors);
  if (const std::optional<Status> status = verdict(errors)) {
    if (*status != Status::kOptimal || limit || !(leave_saddle() || tighten()))
      return limit == Status::kInterrupted ? limit : status;
  } else if (limit) {
    return limit;
  } else if (!take_step(errors)) {
    return restore(errors);
  }
  ++run_.result.iterations;
  return std::nullopt;
}

/// Under a huge multiplier, as of a limit on a trace, a residual within the tolerance still counts.
double InteriorPoint::unearned_gain() const {
  return std::abs(std::inner_product(at_.y.begin(), at_.y.end(), at_.residuals.begin(), 0.0));
}

double InteriorPoint::negligible_gain() const {
  return 10 * run_.options->tolerance * std::max(1.0, std::abs(at_.objective));
}

/// Whether the point counts as optimal if rounding allows no better.
bool InteriorPoint::is_acceptable(const Errors& errors) const {
  return errors.overall(0) <= kAcceptable * run_.options->tolerance &&
         unearned_gain() <= kAcceptable * negligible_gain();
}

std::optional<Status> InteriorPoint::verdict(const Errors& errors) {
  const double tolerance = run_.options->tolerance;
  const double error = errors.overall(0);
  if (error <= tolerance && errors.mean_complementarity <= 3 * final_barrier() &&
      unearned_gain() <= negligible_gain())
    return Status::kOptimal;
  run_.nearly_converged = error <= kAcceptable * tolerance ? run_.nearly_converged + 1 : 0;
  if (run_.nearly_converged > 12 && is_acceptable(errors)) return Status::kOptimal;
  const double size = largest_magnitude(std::span(at_.w).first(form_.variables));
  if (run_.result.iterations == 0) run_.first_size = std::max(1.0, size);
  if (size > run_.options->growth * run_.first_size &&
      (run_.result.iterations >= 3 || size > kRunaway))
    return Status::kOutgrown;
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
  const bool suspect = (run_.result.iterations == 0 && !run_.warm) || newton_.shift() > kFlat;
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

/// An optimum must not owe its objective to the room that was added to the limits.
bool InteriorPoint::tighten() {
  if (run_.tightenings >= kMostTightenings || !form_.tighten(at_, negligible_gain())) return false;
  ++run_.tightenings;
  form_.evaluate(at_);
  line_search_.clear();
  run_.nearly_converged = 0;
  return true;
}

bool InteriorPoint::take_step(const Errors& errors) {
  if (!newton_.factor(at_, run_.damping)) return false;
  if (!run_.options->cautious) choose_rule(errors);
  loosen_jam(errors);
  if (run_.adaptive && form_.bounds() > 0) {
    if (probe(errors) && advance(false)) return true;
  } else {
    lower_barrier(errors);
  }
  std::ranges::fill(targets_, run_.mu);
  if (!advance(true)) return false;
  // Many tiny steps far from feasibility mean that the linearization has no room in the bounds.
  run_.short_steps = run_.step < 1e-2 && errors.primal > 1e-4 ? run_.short_steps + 1 : 0;
  return run_.short_steps < kShortStepsAllowed;
}

/// Solves for the step to the present targets, and takes as much of it as the filter accepts.
bool InteriorPoint::advance(bool backtrack) {
  if (!newton_.solve(at_, at_.residuals, targets_, true, direction_)) return false;
  FilterLineSearch::Request request{run_.mu, std::clamp(1 - run_.mu, 0.99, 1 - 1e-8), 1, backtrack};
  if (newton_.shift() > 0) {
    // The shift, not the problem, sets this step's length, so keep it to the variables' own size
    // and well off the bounds.
    request.fraction = 0.9;
    const double size = std::max(1.0, largest_magnitude(at_.w));
    request.longest = std::min(1.0, size / largest_magnitude(direction_.w));
  }
  for (int attempt = 0; attempt < 5; ++attempt) {
    const double step = line_search_.search(at_, direction_, targets_, request, trial_);
    if (step == 0) break;
    if (move(step)) {
      form_.take_dual_step(at_, direction_, std::min(1.0, request.fraction * direction_.dual_limit),
                           run_.mu);
      run_.step = step;
      adapt_damping(step / std::min(1.0, request.fraction * direction_.primal_limit));
      return true;
    }
    move(-step);  // the values were finite there but the slopes are not, so stop short of it
    line_search_.clear();
    request.longest = step / 2;
  }
  return false;
}

/// Exchanges the iterate with the trial point. False if the derivatives are not finite there.
bool InteriorPoint::move(double step) {
  std::swap(static_cast<Point&>(at_), trial_);
  for (int r = 0; r < form_.rows; ++r) at_.y[r] += step * direction_.y[r];
  return form_.differentiate(at_, 1);
}

/// A step that the line search cut short was too long for the model, so the next is damped.
void InteriorPoint::adapt_damping(double accepted_share) {
  if (accepted_share < 0.3) {
    run_.damping = 4 * std::max({run_.damping, newton_.shift(), 1e-2});
  } else {
    run_.damping = run_.damping < 1e-4 ? 0 : run_.damping / 10;
  }
}

std::optional<Status> InteriorPoint::restore(const Errors& errors) {
  const double acceptable = kAcceptable * run_.options->tolerance;
  if (is_acceptable(errors)) return Status::kOptimal;
  if (run_.tightenings > 0 && !run_.origin.empty()) {  // the tighter optimum is too far from here
    std::ranges::copy(std::exchange(run_.origin, {}), at_.w.begin());
    if (start_cold()) return std::nullopt;
    return Status::kEvaluationError;
  }
  if (++run_.result.restorations > 50 || errors.primal <= run_.options->tolerance)
    return Status::kStalled;
  run_.short_steps = 0;
  run_.damping = 0;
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
  const double mu = std::max(run_.mu, std::min(kFirstBarrier, largest_magnitude(at_.residuals)));
  return restart(mu) ? std::nullopt : std::optional(Status::kEvaluationError);
}

void InteriorPoint::finish(Status status) {
  InteriorPointResult& result = run_.result;
  result.status = status;
  result.counts = newton_.solver().counts();
  const bool last_is_best = status == Status::kOptimal || status == Status::kOutgrown ||
                            status == Status::kInfeasible || status == Status::kUnbounded;
  if (last_is_best || result.x.empty()) result.x = std::move(at_.w);
  result.x.resize(form_.variables);
  for (int i = 0; i < form_.variables; ++i)
    result.x[i] = std::clamp(result.x[i], form_.nlp.lower[i], form_.nlp.upper[i]);
  result.multipliers = std::move(at_.y);
  result.bound_multipliers = std::move(at_.gradient);
  result.bound_multipliers.assign(form_.variables, 0.0);
  for (int k = 0; k < form_.bounds(); ++k) {
    const int i = form_.bound_index[k];
    if (i < form_.variables) result.bound_multipliers[i] -= form_.bound_sign[k] * at_.z[k];
  }
  for (const int i : form_.fixed) result.bound_multipliers[i] = -at_.lagrangian[i];
}

}  // namespace dynopt
