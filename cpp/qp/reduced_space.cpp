#include "qp/reduced_space.hpp"

#include <algorithm>
#include <cmath>
#include <functional>

namespace dynopt::qp {
namespace {

constexpr double kGrowth = 3;  // of Z, at which the basis is chosen anew

NlpStructure with_variable_rows(const NlpStructure& nlp) {
  NlpStructure all = nlp;
  all.hessian_rows = all.hessian_columns = {};
  for (int j = 0; j < nlp.variables; ++j) {
    all.jacobian_rows.push_back(all.constraints++);
    all.jacobian_columns.push_back(j);
    all.constraint_stage.push_back(nlp.variable_stage[j]);
    all.defining.push_back(0);
    // Newton steps should move a free initial state rather than a guessed parameter.
    if (nlp.variable_stage[j] == 0) all.dependent[j] = 1;
  }
  return all;
}

std::vector<std::uint8_t> equalities(const ProgramRows& program) {
  std::vector<std::uint8_t> equality(program.lower.size());
  std::ranges::transform(program.lower, program.upper, equality.begin(), std::equal_to{});
  return equality;
}

}  // namespace

ReducedSpace::ReducedSpace(const ProgramRows& program)
    : program_(program),
      structure_(with_variable_rows(program.structure)),
      equality_(equalities(program)),
      abd_(structure_, equality_),
      entries_(structure_.jacobian_rows.size(), 1.0),
      trial_entries_(entries_),
      pull_(structure_.variables) {}

bool ReducedSpace::linearize(Slopes at) {
  std::ranges::copy(at.jacobian, entries_.begin());
  gradient_.assign(at.gradient.begin(), at.gradient.end());
  if (!keep_basis()) {
    if (!abd_.factor(entries_)) return false;
    adopt_basis();
    abd_.null_space(null_space_);
    growth_limit_ = kGrowth * largest(null_space_);
  }
  inequality_changes(null_space_, normals_, static_cast<int>(freedom()));
  project(gradient_, reduced_gradient_);
  return true;
}

bool ReducedSpace::refactor(Numbers jacobian) {
  std::ranges::copy(jacobian, trial_entries_.begin());
  return abd_.factor(trial_entries_, true);
}

bool ReducedSpace::keep_basis() {
  if (basis_changes_ < 0 || !abd_.factor(entries_, true)) return false;
  if (has_redundant_rows_ && abd_.degraded()) return false;
  abd_.null_space(null_space_);
  return largest(null_space_) <= growth_limit_;
}

void ReducedSpace::adopt_basis() {
  has_redundant_rows_ = !abd_.redundant().empty();
  eliminated_ = equality_;
  for (const int row : abd_.redundant()) eliminated_[row] = 0;
  if (basis_changes_ >= 0 && abd_.independent() == independent_) return;
  ++basis_changes_;
  independent_ = abd_.independent();
  watch_inequalities();
  reduced_gradient_.resize(freedom());
  null_space_.resize(structure_.variables * freedom());
  normals_.resize(inequalities_.height() * freedom());
}

void ReducedSpace::watch_inequalities() {
  std::vector<std::uint8_t> passed_over = equality_;
  watched_.clear();
  for (const int j : independent_) {
    passed_over[watched_.emplace_back(program_.structure.constraints + j)] = 1;
  }
  std::vector<int> place(structure_.constraints, -1), rows, columns, sources;
  int count = 0;
  for (int i = 0; i < structure_.constraints; ++i) {
    if (passed_over[i] || (std::isinf(program_.lower[i]) && std::isinf(program_.upper[i])))
      continue;
    place[i] = count++;
    watched_.push_back(i);
  }
  for (int k = 0; k < std::ssize(entries_); ++k) {
    if (place[structure_.jacobian_rows[k]] < 0) continue;
    rows.push_back(place[structure_.jacobian_rows[k]]);
    columns.push_back(structure_.jacobian_columns[k]);
    sources.push_back(k);
  }
  inequalities_ = SparseView(count, structure_.variables, rows, columns, sources);
}

void ReducedSpace::residual(Numbers values, std::span<double> out) const {
  for (std::size_t i = 0; i < values.size(); ++i) {
    out[i] = (values[i] - (equality_[i] ? program_.lower[i] : 0.0)) * eliminated_[i];
  }
}

void ReducedSpace::range_step(Numbers residual, std::span<double> out, int count) {
  abd_.solve(residual, out, count);
  std::ranges::transform(out, out.begin(), std::negate{});
}

void ReducedSpace::inequality_changes(Numbers steps, std::span<double> out, int count) const {
  inequalities_.multiply(entries_.data(), steps.data(), count, out.data());
}

void ReducedSpace::project(Numbers vector, std::span<double> out) const {
  std::ranges::fill(out, 0.0);
  add_combination(1, null_space(), vector.data(), out.data());
}

void ReducedSpace::multipliers(Numbers gradient, Numbers forces, std::span<double> out) {
  program_.lagrangian_gradient({gradient, slopes().jacobian}, forces, pull_);
  abd_.solve_transposed(pull_, out);
  std::ranges::transform(forces, out, out.begin(), std::minus{});
}

Slopes ReducedSpace::slopes() const {
  return {gradient_, Numbers(entries_).first(program_.structure.jacobian_rows.size())};
}

Rows ReducedSpace::null_space() const {
  return {null_space_.data(), structure_.variables, freedom(), freedom()};
}

Rows ReducedSpace::normals() const {
  return {normals_.data(), inequalities_.height(), freedom(), freedom()};
}

}  // namespace dynopt::qp
