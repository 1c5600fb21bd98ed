// A random quadratic program whose solution is known by construction.
#pragma once

#include <random>
#include <vector>

#include "qp/dense_qp.hpp"

namespace dynopt::test {

/// It has twice as many rows as variables, and every sixth constraint is active.
struct ConstructedQp {
  explicit ConstructedQp(qp::Index variables)
      : size(variables),
        hessian(size * size),
        rows(2 * size * size),
        solution(size),
        gradient(size),
        lower(3 * size),
        upper(3 * size),
        multipliers(3 * size) {
    std::mt19937 engine(size);
    std::normal_distribution<double> normal;
    std::vector<double> root(size * size);
    for (std::vector<double>* values : {&root, &rows, &solution}) {
      for (double& value : *values) value = normal(engine);
    }
    for (qp::Index i = 0; i < size; ++i) {
      qp::multiply({root.data(), size, size, size}, &root[i * size], &hessian[i * size]);
      hessian[i * size + i] += 1;
    }
    qp::add_combination(-1, {hessian.data(), size, size, size}, solution.data(), gradient.data());
    std::vector<double> values = solution;
    values.resize(3 * size);
    qp::multiply(constraints().rows, solution.data(), &values[size]);
    for (qp::Index i = 0; i < 3 * size; ++i) {
      if (i % 6 == 0) multipliers[i] = normal(engine);
      lower[i] = values[i] - (multipliers[i] < 0 ? 0 : 1);
      upper[i] = values[i] + (multipliers[i] > 0 ? 0 : 1);
    }
    qp::add_scaled(-1, multipliers.data(), size, gradient.data());
    qp::add_combination(-1, constraints().rows, &multipliers[size], gradient.data());
  }

  [[nodiscard]] qp::Constraints constraints() const {
    return {{rows.data(), 2 * size, size, size}, lower, upper};
  }

  qp::Index size;
  std::vector<double> hessian, rows, solution, gradient, lower, upper, multipliers;
};

}  // namespace dynopt::test
