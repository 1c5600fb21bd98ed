// A random staged Jacobian, for the tests and the benchmark of the ABD factorization.
#pragma once

#include <random>

#include "linalg/structure.hpp"

namespace dynopt::test {

/// Elements of three points and one control. Even states are fixed at the start, odd at the end.
struct StagedSystem {
  StagedSystem(int states, int elements) {
    for (int i = 0; i < states; ++i) add_variable(0, false);
    for (int i = 0; i < states; i += 2) add_entry(add_row(0, false), i, 1);
    for (int stage = 1; stage <= elements; ++stage) add_element(stage, states, 1.0 / elements);
    for (int i = 1; i < states; i += 2) {
      add_entry(add_row(elements, false), structure.variables - states + i, 1);
    }
  }

  int add_variable(int stage, bool dependent) {
    structure.variable_stage.push_back(stage);
    structure.dependent.push_back(dependent);
    return structure.variables++;
  }
  int add_row(int stage, bool defining) {
    structure.constraint_stage.push_back(stage);
    structure.defining.push_back(defining);
    equality.push_back(1);
    return structure.constraints++;
  }
  void add_entry(int row, int column, double value) {
    structure.jacobian_rows.push_back(row);
    structure.jacobian_columns.push_back(column);
    values.push_back(value);
  }
  void add_element(int stage, int states, double step) {
    // The slopes at 1/3, 2/3 and 1 of the cubic through 0 and these points.
    constexpr double kSlope[3][4] = {{-1, -1.5, 3, -0.5}, {0.5, -3, 1.5, 1}, {-1, 4.5, -9, 5.5}};
    const int start = structure.variables - states, control = add_variable(stage, false);
    for (int k = 0; k < 3 * states; ++k) add_variable(stage, true);
    const auto node = [&](int k) { return k == 0 ? start : control + 1 + (k - 1) * states; };
    std::uniform_real_distribution<double> coefficient(-step, step);
    for (int k = 0; k < 3 * states; ++k) {
      const int row = add_row(stage, true), point = k / states;
      for (int m = 0; m < 4; ++m) add_entry(row, node(m) + k % states, kSlope[point][m]);
      for (int j = 0; j < states; ++j) add_entry(row, node(point + 1) + j, coefficient(random));
      add_entry(row, control, coefficient(random));
    }
  }

  NlpStructure structure;
  std::vector<std::uint8_t> equality;
  std::vector<double> values;
  std::mt19937 random;
};

}  // namespace dynopt::test
