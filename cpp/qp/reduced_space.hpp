// The elimination of a program's equalities, through the stages of their Jacobian.
#pragma once

#include "linalg/abd.hpp"
#include "qp/program_rows.hpp"
#include "qp/sparse_view.hpp"

namespace dynopt::qp {

/// Splits a step into Y p_y + Z p_z (Tanartkit and Biegler 1994, equations 35 to 39).
///
/// The range step moves only basic variables, and solves the linearized equalities. The columns of
/// Z leave them unchanged. The QP in p_z is limited by the watched rows: the independent variables'
/// bounds, then the other inequalities, whose reduced gradients are the normals.
class ReducedSpace {
 public:
  /// The program must outlive the space.
  explicit ReducedSpace(const ProgramRows& program);

  /// Factors the Jacobian at a point, keeping the basis while it stays sound. All that follows
  /// refers to that point, and needs this to have succeeded.
  bool linearize(Slopes at);

  /// Factors the present basis at another point, for Newton steps from there.
  bool refactor(Numbers jacobian);

  /// The residuals of the eliminated equalities, and zero for the other rows.
  void residual(Numbers values, std::span<double> out) const;

  /// The Newton step that removes a residual, for each of `count` columns.
  void range_step(Numbers residual, std::span<double> out, int count = 1);

  /// How the rows that have normals change along each of `count` columns.
  void inequality_changes(Numbers steps, std::span<double> out, int count = 1) const;

  /// out = Z' vector
  void project(Numbers vector, std::span<double> out) const;

  /// The inequalities' multipliers, `forces`, and those that balance the rest of a gradient.
  void multipliers(Numbers gradient, Numbers forces, std::span<double> out);

  [[nodiscard]] const ProgramRows& program() const { return program_; }
  [[nodiscard]] Slopes slopes() const;
  [[nodiscard]] Index freedom() const { return std::ssize(independent_); }
  [[nodiscard]] Rows null_space() const;
  [[nodiscard]] Rows normals() const;
  [[nodiscard]] Numbers reduced_gradient() const { return reduced_gradient_; }
  [[nodiscard]] const std::vector<int>& independent() const { return independent_; }
  [[nodiscard]] const std::vector<int>& watched() const { return watched_; }
  [[nodiscard]] bool has_redundant_rows() const { return has_redundant_rows_; }
  [[nodiscard]] int basis_changes() const { return basis_changes_; }

 private:
  bool keep_basis();
  void adopt_basis();
  void watch_inequalities();

  const ProgramRows& program_;
  NlpStructure structure_;  // with a row for each variable
  std::vector<std::uint8_t> equality_, eliminated_;
  Abd abd_;
  std::vector<double> entries_, trial_entries_;  // of the Jacobian of `structure_`
  std::vector<double> gradient_, reduced_gradient_, null_space_, normals_, pull_;
  std::vector<int> independent_, watched_;
  SparseView inequalities_{0, 0, {}, {}, {}};
  double growth_limit_ = 0;
  int basis_changes_ = -1;
  bool has_redundant_rows_ = false;
};

}  // namespace dynopt::qp
