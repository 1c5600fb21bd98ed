#include "nlp/barrier.hpp"

#include <algorithm>
#include <cmath>

#include "base/vector_math.hpp"

namespace dynopt {
namespace {

constexpr double kOpen = 1e19;         // a bound beyond this is none
constexpr double kRelaxation = 1e-10;  // gives an interior to limits that the equalities just meet
constexpr double kLargestDualScale = 1e4;
constexpr double kRoomKept = 0.2;  // of a slack's distance from its bound
constexpr double kHugeMultiplier = 1e7;

double sum_of_magnitudes(std::span<const double> values) {
  return vectorized([&] {
    Vec4 even{};
    Vec4 odd{};
    std::size_t i = 0;
    for (; i + 8 <= values.size(); i += 8) {
      even += abs4(load4(&values[i]));
      odd += abs4(load4(&values[i + 4]));
    }
    double total = sum4(even + odd);
    for (; i < values.size(); ++i) total += std::abs(values[i]);
    return total;
  });
}

/// One logarithm serves eight factors in each lane, whose product cannot leave the range.
double sum_of_logarithms(std::span<const double> values) {
  return vectorized([&] {
    Vec4 total{};
    std::size_t i = 0;
    while (i + 4 <= values.size()) {
      Vec4 product = splat4(1);
      for (int k = 0; k < 8 && i + 4 <= values.size(); ++k, i += 4) product *= load4(&values[i]);
      total += log4(product);
    }
    double rest = 1;
    for (; i < values.size(); ++i) rest *= values[i];
    return sum4(total) + std::log(rest);
  });
}

/// Whether a slack may take its row's value. The curvature of a limit that holds with room to spare
/// then causes no violation (Byrd, Hribar and Nocedal, SIAM Journal on Optimization 9, 1999).
bool leaves_room(double row, double slack, double lower, double upper) {
  return (lower <= -kOpen || row - lower > kRoomKept * std::abs(slack - lower)) &&
         (upper >= kOpen || upper - row > kRoomKept * std::abs(upper - slack));
}

}  // namespace

double largest_magnitude(std::span<const double> values) {
  return vectorized([&] {
    Vec4 top{};
    std::size_t i = 0;
    for (; i + 4 <= values.size(); i += 4) {
      const Vec4 size = abs4(load4(&values[i]));
      top = size > top ? size : top;
    }
    double largest = std::max({top[0], top[1], top[2], top[3]});
    for (; i < values.size(); ++i) largest = std::max(largest, std::abs(values[i]));
    return largest;
  });
}

bool Point::finite() const { return std::isfinite(objective + violation + barrier); }

double Errors::overall(double mu) const {
  const double off_centre =
      complementarity > 0 ? std::max(complementarity - mu, mu - least_complementarity) : 0;
  return std::max({primal, dual, off_centre});
}

BarrierForm::BarrierForm(Nlp& program)
    : nlp(program), variables(program.structure.variables), rows(program.structure.constraints) {}

void BarrierForm::refresh() {
  slack_rows.clear();
  for (int r = 0; r < rows; ++r) {
    if (nlp.row_lower[r] != nlp.row_upper[r]) slack_rows.push_back(r);
  }
  size = variables + static_cast<int>(slack_rows.size());
  for (auto* list : {&fixed, &bound_index}) list->clear();
  for (auto* list : {&bound_sign, &bound_damping}) list->clear();
  bound_value.clear();
  for (int i = 0; i < size; ++i) {
    if (lower(i) == upper(i)) {
      fixed.push_back(i);
      continue;
    }
    const bool one_sided = lower(i) <= -kOpen || upper(i) >= kOpen;
    for (const float sign : {1.0F, -1.0F}) {
      const double bound = sign > 0 ? lower(i) : upper(i);
      if (std::abs(bound) >= kOpen) continue;
      // A variable's bound at zero often guards a root or a logarithm, so it stays exact.
      const double give = kRelaxation * (i < variables ? std::min(1.0, std::abs(bound)) : 1.0);
      bound_index.push_back(i);
      bound_sign.push_back(sign);
      bound_value.push_back(bound - sign * give);
      bound_damping.push_back(one_sided ? kDamping : 0);
    }
  }
}

void BarrierForm::resize(Point& point) const {
  point.w.resize(size);
  point.residuals.resize(rows);
  point.distances.resize(bounds());
}

void BarrierForm::resize(Iterate& iterate) const {
  resize(static_cast<Point&>(iterate));
  iterate.y.assign(rows, 0.0);
  iterate.z.resize(bounds());
  iterate.gradient.resize(variables);
  iterate.jacobian.resize(nlp.structure.jacobian_rows.size());
  iterate.hessian.resize(nlp.structure.hessian_rows.size());
  iterate.lagrangian.resize(size);
}

void BarrierForm::resize(Direction& direction) const {
  direction.w.resize(size);
  direction.y.resize(rows);
  direction.z.resize(bounds());
  direction.distances.resize(bounds());
}

void BarrierForm::push_inside(Vector& w, int first, double margin) const {
  for (int i = first; i < size; ++i) {
    const double room = margin * std::min(1.0, upper(i) - lower(i));
    w[i] = std::min(std::max(w[i], lower(i) + room), upper(i) - room);
  }
}

void BarrierForm::reset_slacks(Point& point) const {
  if (slack_rows.empty()) return;
  nlp.values(std::span(point.w).first(variables), point.residuals);
  for (int i = variables; const int r : slack_rows) point.w[i++] = point.residuals[r];
}

void BarrierForm::evaluate(Point& point) const {
  point.objective = nlp.values(std::span(point.w).first(variables), point.residuals);
  for (int r = 0; r < rows; ++r) {
    point.residuals[r] -= nlp.row_lower[r] == nlp.row_upper[r] ? nlp.row_lower[r] : 0;
  }
  for (int i = variables; const int r : slack_rows) {
    double& slack = point.w[i++];
    if (leaves_room(point.residuals[r], slack, nlp.row_lower[r], nlp.row_upper[r])) {
      slack = point.residuals[r];
    }
    point.residuals[r] -= slack;
  }
  point.violation = sum_of_magnitudes(point.residuals);
  double damping = 0;
  for (int k = 0; k < bounds(); ++k) {
    // A step keeps inside the bounds, but rounding can land it on one.
    const double least = 1e-30 + 1e-17 * std::abs(bound_value[k]);
    point.distances[k] =
        std::max(bound_sign[k] * (point.w[bound_index[k]] - bound_value[k]), least);
    damping += bound_damping[k] * point.distances[k];
  }
  point.barrier = damping - sum_of_logarithms(point.distances);
}

void BarrierForm::evaluate(const Point& from, const Direction& along, double step,
                           Point& trial) const {
  for (int i = 0; i < size; ++i) trial.w[i] = from.w[i] + step * along.w[i];
  evaluate(trial);
}

bool BarrierForm::differentiate(Iterate& iterate, double weight) const {
  nlp.derivatives(std::span(iterate.w).first(variables), iterate.y, weight,
                  {iterate.gradient, iterate.jacobian, iterate.hessian});
  update_lagrangian(iterate, weight);
  if (!std::isfinite(sum_of_magnitudes(iterate.hessian))) {
    // Curvature alone may be infinite, as that of x^1.5 at zero; the step does without it.
    std::ranges::replace_if(iterate.hessian, [](double h) { return !std::isfinite(h); }, 0.0);
  }
  return std::isfinite(sum_of_magnitudes(iterate.lagrangian));
}

void BarrierForm::update_lagrangian(Iterate& iterate, double weight) const {
  double* total = iterate.lagrangian.data();
  for (int i = 0; i < variables; ++i) total[i] = weight * iterate.gradient[i];
  const int* row = nlp.structure.jacobian_rows.data();
  const int* column = nlp.structure.jacobian_columns.data();
  for (std::size_t k = 0; k < iterate.jacobian.size(); ++k) {
    total[column[k]] += iterate.jacobian[k] * iterate.y[row[k]];
  }
  for (int i = variables; const int r : slack_rows) total[i++] = -iterate.y[r];
}

/// A state that spans many orders of magnitude has a costate that does too. Its stationarity only
/// defines that costate, so rounding there says nothing about the optimum.
void BarrierForm::forgive_rounding(const Iterate& iterate, Vector& forces) const {
  const NlpStructure& s = nlp.structure;
  Vector terms(variables);
  for (std::size_t k = 0; k < iterate.jacobian.size(); ++k) {
    terms[s.jacobian_columns[k]] += std::abs(iterate.jacobian[k] * iterate.y[s.jacobian_rows[k]]);
  }
  for (int i = 0; i < variables; ++i) {
    const bool is_state = s.dependent[i] != 0 || s.variable_stage[i] == 0;
    if (is_state && std::abs(forces[i]) <= 1e-14 * terms[i]) forces[i] = 0;
  }
  for (int i = variables; const int r : slack_rows) {
    if (std::abs(forces[i]) <= 1e-14 * std::abs(iterate.y[r])) forces[i] = 0;
    ++i;
  }
}

Errors BarrierForm::errors(const Iterate& iterate, Vector& scratch) const {
  Errors found;
  scratch = iterate.lagrangian;
  double total = 0;
  double least = HUGE_VAL;
  for (int k = 0; k < bounds(); ++k) {
    scratch[bound_index[k]] -= bound_sign[k] * iterate.z[k];
    const double product = iterate.z[k] * iterate.distances[k];
    found.complementarity = std::max(found.complementarity, product);
    least = std::min(least, product);
    total += product;
  }
  for (const int i : fixed) scratch[i] = 0;
  if (largest_magnitude(iterate.y) > kHugeMultiplier) forgive_rounding(iterate, scratch);
  // Large multipliers leave large rounding errors (Waechter and Biegler, equation 5).
  const double mean =
      (sum_of_magnitudes(iterate.y) + sum_of_magnitudes(iterate.z)) / std::max(1, rows + bounds());
  found.dual = largest_magnitude(scratch) / std::clamp(mean / 100, 1.0, kLargestDualScale);
  found.primal = largest_magnitude(iterate.residuals);
  found.least_complementarity = least;
  found.mean_complementarity = total / std::max(1, bounds());
  return found;
}

bool BarrierForm::tighten(Iterate& iterate, double allowed) {
  const auto give = [&](int k) {
    const int i = bound_index[k];
    return i < variables ? 0 : (bound_sign[k] > 0 ? lower(i) : upper(i)) - bound_value[k];
  };
  double gain = 0;
  for (int k = 0; k < bounds(); ++k) gain += iterate.z[k] * std::abs(give(k));
  if (!(gain > allowed)) return false;
  for (int k = 0; k < bounds(); ++k) {
    if (iterate.z[k] * std::abs(give(k)) * bounds() < allowed) continue;
    const double shift = give(k);
    bound_value[k] += shift;
    iterate.w[bound_index[k]] += shift;
  }
  return true;
}

void BarrierForm::take_dual_step(Iterate& iterate, const Direction& along, double step,
                                 double mu) const {
  constexpr double kSpread = 1e10;
  vectorized([&] {
    const int count = bounds();
    for (int k = 0; k < count; ++k) {
      const double central = mu / iterate.distances[k];
      iterate.z[k] = std::min(std::max(iterate.z[k] + step * along.z[k], central * (1 / kSpread)),
                              central * kSpread);
    }
  });
}

}  // namespace dynopt
