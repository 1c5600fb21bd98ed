// LU factorization of the almost block diagonal (ABD) Jacobian of a staged problem.
#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <vector>

#include "linalg/structure.hpp"

namespace dynopt {

/// Splits the equality rows' Jacobian A into a square, regular basis C and the columns N of the
/// independent variables, leaving out redundant rows, and factors C. Time and memory are linear in
/// the number of stages. docs/internals/abd.md describes the method.
///
/// Vectors have a place for every variable or every constraint. Several of them are the columns of
/// a row-major matrix. All but factor() throw std::logic_error unless the last factor() succeeded.
class Abd {
 public:
  /// Uses the Jacobian's pattern and the labels. `equality` marks the constraints that count.
  Abd(const NlpStructure& structure, std::span<const std::uint8_t> equality);
  ~Abd();

  /// Picks a basis for these values, or keeps the last one if there is one, and factors it. False
  /// if a value is not finite or a kept basis is singular.
  [[nodiscard]] bool factor(std::span<const double> jacobian, bool keep_basis = false);

  /// Whether a kept basis should be picked anew: Z has grown a hundredfold, or a redundant row no
  /// longer follows from the others. Costs one solve.
  [[nodiscard]] bool degraded();

  /// The x with A x = b whose independent variables are zero. Ignores b in the other rows.
  void solve(std::span<const double> b, std::span<double> x, int count = 1);

  /// The y with A'y = g in the basic variables; zero in inequalities and redundant rows.
  void solve_transposed(std::span<const double> g, std::span<double> y, int count = 1);

  /// Z, with A Z = 0 and the identity in the rows of the independent variables.
  void null_space(std::span<double> z);

  /// Estimates the largest relative change of a basic variable, for variables of the given positive
  /// sizes, for each relative change in the entries of C. The scale of the rows does not matter.
  [[nodiscard]] double condition(std::span<const double> sizes);

  /// In ascending order.
  [[nodiscard]] const std::vector<int>& independent() const;
  [[nodiscard]] const std::vector<int>& redundant() const;

  [[nodiscard]] int variables() const;
  [[nodiscard]] int constraints() const;

 private:
  struct Impl;
  Impl& factored() const;
  std::unique_ptr<Impl> impl_;
};

}  // namespace dynopt
