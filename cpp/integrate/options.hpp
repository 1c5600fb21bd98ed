// The settings of an integration, and how one ended.
#pragma once

#include <cstdint>
#include <functional>
#include <vector>

namespace dynopt::integrate {

enum class Method { kRadau, kBdf, kDormandPrince };

/// The error allowed in y[i] is atol[i] + rtol[i] * max(|y[i]|, peak_share * the largest so far).
struct Options {
  Method method = Method::kRadau;
  std::vector<double> rtol, atol;
  double peak_share = 0;
  double sensitivity_slack = 10;        // how much larger the errors of sensitivities may be
  int max_order = 5;                    // of BDF
  std::int64_t max_attempts = 100'000;  // steps, accepted or not, in one task
  std::function<void()> poll;           // called before each step; may throw to interrupt
};

enum class Status {
  kDone,
  kEvent,         // a terminal event
  kNotFinite,     // `equation` is NaN or infinite
  kSingular,      // the equations do not determine `variable`
  kStepTooSmall,  // `variable` changes too fast
  kNoStart,       // `equation` cannot be solved for `variable`; its residual is `value`
  kInconsistent,  // `equation` requires `variable` to start at `value`
  kChatter,       // the switch numbered `variable` flips without end
  kTooManySteps,
};

struct Counts {
  std::int64_t steps = 0, rejected = 0, residuals = 0, jacobians = 0, factorizations = 0;
  std::int64_t switches = 0;

  Counts& operator+=(const Counts& more) {
    steps += more.steps;
    rejected += more.rejected;
    residuals += more.residuals;
    jacobians += more.jacobians;
    factorizations += more.factorizations;
    switches += more.switches;
    return *this;
  }
};

struct Outcome {
  Status status = Status::kDone;
  double time = 0;  // how far the integration got
  int equation = -1, variable = -1;
  double value = 0;
  int outputs = 0;        // how many of the requested times were reached
  double first_step = 0;  // a good first step for the same task with nearby data
  double next_step = 0;   // a good first step for a task that continues this one
  Counts counts;
};

}  // namespace dynopt::integrate
