#include "integrate/interpolant.hpp"

namespace dynopt::integrate {

Interpolant::Interpolant(const Workspace& workspace, const Stepper& stepper)
    : work_(workspace),
      stepper_(stepper),
      degree_(stepper.degree()),
      start_state_(workspace.size),
      values_(kLanes * workspace.size),
      slopes_(values_.size()) {
  for (const Part part : {kState, kSensitivity}) {
    coefficients_[part].resize((degree_ + 1) * workspace.blocks[part].y.size());
  }
}

void Interpolant::begin(double step_length) {
  start = work_.t;
  h = step_length;
  ready_ = {};
  std::ranges::copy(work_.blocks[kState].y, start_state_.begin());
}

std::span<const double> Interpolant::coefficients(Part part) {
  if (!ready_[part]) {
    stepper_.polynomial(part, coefficients_[part].data());
    // The method's own constant term carries the rounding of the whole step.
    for (int j = 0; j < work_.size && part == kState; ++j) {
      if (!work_.estimated || work_.structure.differential[j])
        coefficients_[part][j] = start_state_[j];
    }
    ready_[part] = true;
  }
  return coefficients_[part];
}

void Interpolant::evaluate(Part part, double theta, double* out, int derivative) {
  const double* powers = coefficients(part).data();
  const int length = work_.blocks[part].length;
  std::fill_n(out, length, 0.0);
  for (int k = degree_; k >= derivative; --k) {
    double factor = 1;
    for (int m = 0; m < derivative; ++m) factor *= (k - m) / h;
    combine(out, length, {theta, factor}, {out, powers + k * length});
  }
}

void Interpolant::evaluate_entries(Part part, double theta, int first, std::span<double> out) {
  const double* powers = coefficients(part).data() + first;
  const int length = work_.blocks[part].length;
  for (std::size_t i = 0; i < out.size(); ++i) {
    double sum = 0;
    for (int k = degree_; k >= 0; --k) sum = sum * theta + powers[k * length + i];
    out[i] = sum;
  }
}

Point Interpolant::point(double theta, int lane) {
  double *y = &values_[lane * work_.size], *slope = &slopes_[lane * work_.size];
  evaluate(kState, theta, y);
  evaluate(kState, theta, slope, 1);
  return {start + theta * h, y, slope};
}

}  // namespace dynopt::integrate
