// Random KKT systems with the pattern of three-point Radau collocation.
#pragma once

#include <algorithm>
#include <cmath>
#include <random>
#include <vector>

#include "linalg/kkt.hpp"

namespace dynopt::test {

struct KktShape {
  int elements = 10, states = 2, algebraics = 0, controls = 1;
  int hold = 0;  // elements that share a control; 0 gives each point its own
  int parameters = 0, terminal = 0, path = 0, integrals = 0;
  bool periodic = false;
  double curvature = 3;  // added to the Hessian's diagonal
};

class KktSystem {
 public:
  KktSystem(const KktShape& shape, unsigned seed) : shape_(shape), random_(seed) {
    parameters_ = add_variables(shape.parameters, kBorder, false);
    const int initial = add_variables(shape.states, 0, false);
    for (int i = 0; i < shape.integrals; ++i) add_row(kBorder, false);
    int end = initial;
    for (int stage = 1; stage <= shape.elements; ++stage) end = add_element(stage, end);
    for (int i = 0; i < shape.states; ++i) {
      const int row = add_row(shape.periodic ? kBorder : 0, false);
      add_jacobian(row, initial + i, 1);
      if (shape.periodic) add_jacobian(row, end + i, -0.5);
    }
    for (int i = 0; i < shape.terminal; ++i)
      add_jacobian(add_row(shape.elements, false), end + i, 1);
  }

  [[nodiscard]] KktValues values() const { return {hessian, jacobian, primal, dual}; }
  [[nodiscard]] int size() const { return structure.variables + structure.constraints; }
  double draw() { return std::uniform_real_distribution(-1.0, 1.0)(random_); }

  std::vector<double> random_vector() {
    std::vector<double> x(size());
    for (double& value : x) value = draw();
    return x;
  }

  /// Calls `visit(row, column, value)` for the entries of both triangles.
  template <class Visit>
  void for_each_entry(const Visit& visit) const {
    const int n = structure.variables;
    const auto both = [&](int i, int j, double value) {
      visit(i, j, value);
      if (i != j) visit(j, i, value);
    };
    for (int i = 0; i < size(); ++i) visit(i, i, i < n ? primal[i] : -dual[i - n]);
    for (std::size_t k = 0; k < hessian.size(); ++k) {
      both(structure.hessian_rows[k], structure.hessian_columns[k], hessian[k]);
    }
    for (std::size_t k = 0; k < jacobian.size(); ++k) {
      both(n + structure.jacobian_rows[k], structure.jacobian_columns[k], jacobian[k]);
    }
  }

  NlpStructure structure;
  std::vector<double> hessian, jacobian, primal, dual;

 private:
  int add_variables(int count, int stage, bool dependent) {
    structure.variable_stage.insert(structure.variable_stage.end(), count, stage);
    structure.dependent.insert(structure.dependent.end(), count, dependent);
    primal.insert(primal.end(), count, shape_.curvature);
    return (structure.variables += count) - count;
  }

  int add_row(int stage, bool defining) {
    structure.constraint_stage.push_back(stage);
    structure.defining.push_back(defining);
    dual.push_back(0);
    return structure.constraints++;
  }

  void add_jacobian(int row, int column, double value) {
    structure.jacobian_rows.push_back(row);
    structure.jacobian_columns.push_back(column);
    jacobian.push_back(value);
  }

  void add_hessian(int i, int j) {
    structure.hessian_rows.push_back(std::max(i, j));
    structure.hessian_columns.push_back(std::min(i, j));
    hessian.push_back(0.3 * draw());
  }

  // Returns the first of the element's end states.
  int add_element(int stage, int start) {
    constexpr double kDerivative[3][4] = {{-4.1394, 3.2247, 1.1678, -0.2531},
                                          {1.7394, -3.5678, 0.7753, 1.0531},
                                          {-3.0, 5.532, -7.532, 5.0}};
    const int width = shape_.states + shape_.algebraics;
    const int first = add_variables(3 * width, stage, true);
    for (int point = 0; point < 3; ++point) {
      if (shape_.hold == 0 || (point == 0 && (stage - 1) % shape_.hold == 0)) {
        controls_ = add_variables(shape_.controls, stage, false);
      }
      const int here = first + point * width;
      for (int i = 0; i < shape_.states; ++i) {
        const int row = add_row(stage, true);
        add_jacobian(row, start + i, kDerivative[point][0]);
        for (int k = 0; k < 3; ++k) {
          add_jacobian(row, first + k * width + i, kDerivative[point][k + 1]);
        }
        add_dynamics(row, here, i);
      }
      add_algebraics(stage, here);
      add_point_terms(stage, here);
    }
    return first + 2 * width;
  }

  // A state depends on its neighbours, directly or through the ends of their algebraic chains.
  void add_dynamics(int row, int here, int i) {
    const double step = std::min(0.5, 5.0 / shape_.elements);
    const int last_link = shape_.algebraics >= shape_.states ? shape_.algebraics : 0;
    for (int j = std::max(i - 1, 0); j <= std::min(i + 1, shape_.states - 1); ++j) {
      add_jacobian(row, here + (j < i ? j : j + last_link), step * draw());
    }
    add_hessian(here + i, here + i);
    for (int j = 0; j < shape_.controls; ++j) {
      add_jacobian(row, controls_ + j, step * draw());
      add_hessian(here + i, controls_ + j);
    }
    for (int j = 0; j < shape_.parameters; ++j) {
      add_jacobian(row, parameters_ + j, step * draw());
      add_hessian(here + i, parameters_ + j);
    }
  }

  // Each algebraic variable follows from the one a layer before it, and from its own state.
  void add_algebraics(int stage, int here) {
    for (int i = 0; i < shape_.algebraics; ++i) {
      const int row = add_row(stage, true);
      const int own = here + shape_.states + i;
      add_jacobian(row, own, 1.5 + 0.5 * draw());
      add_jacobian(row, here + i, draw());
      if (i >= shape_.states) add_jacobian(row, here + i % shape_.states, draw());
      add_hessian(own, here + i);
    }
  }

  void add_point_terms(int stage, int here) {
    for (int j = 0; j < shape_.controls; ++j) add_hessian(controls_ + j, controls_ + j);
    for (int i = 0; i < shape_.path; ++i) {
      const int row = add_row(stage, false);
      dual[row] = std::pow(10.0, 4 * draw());
      add_jacobian(row, here + i % shape_.states, draw());
      if (i > 0 && shape_.controls > 0) add_jacobian(row, controls_, draw());
    }
    for (int row = 0; row < shape_.integrals; ++row) add_jacobian(row, here, draw());
  }

  KktShape shape_;
  std::mt19937 random_;
  int parameters_ = 0, controls_ = 0;
};

}  // namespace dynopt::test
