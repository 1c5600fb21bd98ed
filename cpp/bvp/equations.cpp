#include "bvp/equations.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace dynopt::bvp {
namespace {

constexpr double kRounding = 200 * std::numeric_limits<double>::epsilon();

/// The inputs of the differential equation at the points `x`, with the states left to fill in.
std::vector<double> ode_inputs(std::vector<double> x, const Trajectory& y) {
  const std::size_t count = x.size();
  x.resize((1 + y.states) * count);
  for (const double parameter : y.parameters()) x.insert(x.end(), count, parameter);
  return x;
}

}  // namespace

/// Calls visit(row, column, value) in a fixed order.
template <class Visit>
void Equations::for_each_entry(const Trajectory& y, Visit visit) const {
  const Lobatto& lobatto = Lobatto::get();
  const Function &ode = problem_.ode, &conditions = problem_.conditions;
  const int n = y.states, points = y.points(), last = (points - 1) * n;
  for (int point = 1; point < points; ++point) {
    const int element = (point - 1) / kSteps, first = kSteps * element, row = (point - 1) * n;
    const Lobatto::Weights& slope = lobatto.slope[point - first];
    for (int k = 0; k < n; ++k) {
      double sum = 0;
      for (int j = 1; j < kPoints; ++j) {
        visit(row + k, (first + j) * n + k, slope[j]);
        sum += slope[j];
      }
      visit(row + k, first * n + k, -sum);
    }
    for (std::size_t k = 0; k < ode.rows.size(); ++k) {
      const double* const entry = &ode_entries_[k * points];
      const double start = y.length(element) * slope[0] * entry[first];
      const double here = -y.length(element) * entry[point];
      const int input = ode.columns[k] - 1;
      if (input >= n) {
        visit(row + ode.rows[k], last + input, start + here);
      } else {
        visit(row + ode.rows[k], first * n + input, start);
        visit(row + ode.rows[k], point * n + input, here);
      }
    }
  }
  for (std::size_t k = 0; k < conditions.rows.size(); ++k) {
    const int input = conditions.columns[k];
    visit(last + conditions.rows[k], input < n ? input : last + input - n, condition_entries_[k]);
  }
}

Equations::Equations(const Problem& problem, const Trajectory& like)
    : problem_(problem),
      inputs_(ode_inputs(like.abscissae(), like)),
      ode_entries_(problem.ode.rows.size() * like.points()),
      condition_entries_(problem.conditions.rows.size()),
      scale_(like.unknowns.size()) {
  const int n = like.states, size = static_cast<int>(like.unknowns.size());
  const int collocated_rows = (like.points() - 1) * n;
  NlpStructure structure;
  structure.variables = structure.constraints = size;
  for (int i = 0; i < size; ++i) {
    const bool state = i < collocated_rows + n;
    structure.variable_stage.push_back(state ? (i / n + kSteps - 1) / kSteps : kBorder);
    structure.dependent.push_back(state && i >= n);
    structure.constraint_stage.push_back(i < collocated_rows ? 1 + i / (n * kSteps) : 0);
    structure.defining.push_back(i < collocated_rows);
  }
  std::size_t count = 0;
  for_each_entry(like, [&](int, int, double) { ++count; });
  values_.resize(count);
  structure.jacobian_rows.resize(count);
  structure.jacobian_columns.resize(count);
  count = 0;
  for_each_entry(like, [&](int row, int column, double) {
    structure.jacobian_rows[count] = row;
    structure.jacobian_columns[count++] = column;
    if (row < collocated_rows) return;
    int& stage = structure.constraint_stage[row];
    stage = std::max(stage, structure.variable_stage[column]);
  });
  abd_ = std::make_unique<Abd>(structure, std::vector<std::uint8_t>(size, 1));
}

void Equations::gather_inputs(const Trajectory& y) {
  const int n = y.states, points = y.points();
  auto next = inputs_.begin() + points;
  for (int k = 0; k < n; ++k) {
    for (int point = 0; point < points; ++point) *next++ = y.value(point, k);
  }
  for (const double parameter : y.parameters()) next = std::fill_n(next, points, parameter);
  ends_.assign(y.unknowns.begin(), y.unknowns.begin() + n);
  ends_.insert(ends_.end(), y.unknowns.begin() + (points - 1) * n, y.unknowns.end());
}

bool Equations::evaluate(Trajectory& y, std::vector<double>& residual) {
  const Lobatto& lobatto = Lobatto::get();
  const int n = y.states;
  y.slopes.resize(static_cast<std::size_t>(n) * y.points());
  residual.resize(y.unknowns.size());
  if (!all_finite(y.unknowns)) return false;
  gather_inputs(y);
  problem_.ode.values(inputs_, y.points(), y.slopes);
  problem_.conditions.values(ends_, 1, std::span(residual).last(problem_.conditions.outputs));
  for (int element = 0; element < y.elements(); ++element) {
    for (int k = 0; k < n; ++k) {
      const Lobatto::Weights data = y.data(element, k);
      for (int i = 1, point = kSteps * element + 1; i < kPoints; ++i, ++point) {
        residual[(point - 1) * n + k] =
            dot(lobatto.slope[i], data) - y.length(element) * y.slope(point, k);
      }
    }
  }
  return all_finite(residual);
}

bool Equations::collocated(const Trajectory& y, std::span<const double> residual,
                           double tolerance) const {
  for (int point = 1; point < y.points(); ++point) {
    const int element = (point - 1) / kSteps;
    for (int k = 0; k < y.states; ++k) {
      const double size =
          std::abs(y.value(kSteps * element, k)) + std::abs(y.value(kSteps * (element + 1), k));
      const double allowed =
          tolerance * y.length(element) * (1 + std::abs(y.slope(point, k))) + kRounding * size;
      if (std::abs(residual[(point - 1) * y.states + k]) > allowed) return false;
    }
  }
  return true;
}

double Equations::condition_error(std::span<const double> residual) const {
  double largest = 0;
  for (const double value : residual.last(problem_.conditions.outputs)) {
    largest = std::max(largest, std::abs(value));
  }
  return largest;
}

bool Equations::factor(const Trajectory& y) {
  gather_inputs(y);
  problem_.ode.jacobian(inputs_, y.points(), ode_entries_);
  problem_.conditions.jacobian(ends_, 1, condition_entries_);
  for (int k = 0; k < y.states; ++k) {
    double largest = 0;
    for (int i = 0; i < y.points(); ++i) largest = std::max(largest, std::abs(y.value(i, k)));
    for (int i = 0; i < y.points(); ++i) scale_[i * y.states + k] = 1 + largest;
  }
  std::ranges::transform(y.parameters(), scale_.end() - std::ssize(y.parameters()),
                         [](double parameter) { return 1 + std::abs(parameter); });
  double* next = values_.data();
  for_each_entry(y, [&](int, int column, double value) { *next++ = value * scale_[column]; });
  return abd_->factor(values_);
}

double Equations::step(std::span<const double> residual, std::vector<double>& change) {
  change.resize(residual.size());
  abd_->solve(residual, change);
  double squares = 0;
  for (std::size_t i = 0; i < change.size(); ++i) {
    squares += change[i] * change[i];
    change[i] *= -scale_[i];
  }
  return std::sqrt(squares / static_cast<double>(change.size()));
}

double Equations::condition_number(const Trajectory& y) {
  std::vector<double> sizes(scale_.size(), 1.0);
  for (int point = 0; point < y.points(); ++point) {
    const int before = std::max(point - 1, 0), after = std::min(point + 1, y.points() - 1);
    for (int k = 0; k < y.states; ++k) {
      const double nearby = std::max(std::abs(y.value(before, k)), std::abs(y.value(after, k)));
      sizes[point * y.states + k] = (1 + nearby) / scale_[k];
    }
  }
  return abd_->condition(sizes);
}

Defects::Defects(const Function& ode, const Trajectory& y)
    : relative(y.elements()), effect(y.elements()) {
  const Lobatto& lobatto = Lobatto::get();
  const int count = y.points() - 1;
  std::vector<double> x = y.abscissae();
  for (int i = 0; i < count; ++i) x[i] = (x[i] + x[i + 1]) / 2;
  x.pop_back();
  std::vector<double> inputs = ode_inputs(std::move(x), y), wanted(y.states * count);
  for (int k = 0; k < y.states; ++k) {
    for (int element = 0; element < y.elements(); ++element) {
      const Lobatto::Weights data = y.data(element, k);
      for (int i = 0, first = kSteps * element; i < kSteps; ++i) {
        inputs[(1 + k) * count + first + i] =
            y.value(first, k) + dot(lobatto.middle_value[i], data);
      }
    }
  }
  ode.values(inputs, count, wanted);
  for (int element = 0; element < y.elements(); ++element) {
    const int first = kSteps * element;
    double squares = 0;
    for (int k = 0; k < y.states; ++k) {
      Lobatto::Weights slopes;
      for (int j = 0; j < kPoints; ++j) slopes[j] = y.slope(first + j, k);
      for (int i = 0; i < kSteps; ++i) {
        const double right = wanted[k * count + first + i];
        const double error = std::abs(dot(lobatto.middle_slope[i], slopes) - right);
        const double share = error / (1 + std::abs(right));
        // The error is zero at the points and arches between them: its mean square is half.
        squares += (lobatto.node[i + 1] - lobatto.node[i]) * share * share / 2;
        effect[element] = std::max(
            effect[element], error * y.length(element) / (1 + std::abs(y.value(first + i, k))));
      }
    }
    relative[element] = std::sqrt(squares);
    if (!std::isfinite(squares)) {
      relative[element] = effect[element] = std::numeric_limits<double>::infinity();
    }
  }
}

}  // namespace dynopt::bvp
