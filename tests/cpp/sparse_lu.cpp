#include "linalg/sparse_lu.hpp"

#include <algorithm>
#include <numeric>
#include <random>

#include "check.hpp"

namespace dynopt::test {
namespace {

template <class T>
T draw(std::mt19937& random) {
  std::normal_distribution<double> normal;
  if constexpr (std::is_same_v<T, double>) {
    return normal(random);
  } else {
    return {normal(random), normal(random)};
  }
}

/// Random patterns, from permuted triangles to nearly full, each with three sets of values.
template <class T>
void solves_random_systems() {
  std::mt19937 random(1);
  for (int trial = 0; trial < 120; ++trial) {
    const int n = 1 + trial % 40, count = 1 + trial % 23;
    std::vector<int> rows(n), columns(n);
    std::iota(rows.begin(), rows.end(), 0);
    std::iota(columns.begin(), columns.end(), 0);
    std::ranges::shuffle(columns, random);
    for (int k = 0; k < n * (1 + trial % 7) / 2; ++k) {
      rows.push_back(static_cast<int>(random() % n));
      columns.push_back(static_cast<int>(random() % n));
    }
    SparseLu<T> lu(n, rows, columns);
    for (int round = 0; round < 3; ++round) {
      std::vector<T> values(rows.size()), right(n * count);
      for (T& value : values) value = draw<T>(random);
      for (T& value : right) value = draw<T>(random);
      check(lu.factor(values));
      for (const bool transposed : {false, true}) {
        std::vector<T> x = right, residual = right;
        transposed ? lu.solve_transposed(x, count) : lu.solve(x, count);
        const auto& out = transposed ? columns : rows;
        const auto& in = transposed ? rows : columns;
        double size = 1;
        for (const T& value : x) size = std::max(size, std::abs(value));
        for (std::size_t k = 0; k < values.size(); ++k) {
          for (int c = 0; c < count; ++c) {
            residual[out[k] * count + c] -= values[k] * x[in[k] * count + c];
          }
        }
        for (const T& value : residual) check_near(std::abs(value) / size, 0, 1e-9);
      }
    }
  }
}

const Test real("sparse LU solves real systems", solves_random_systems<double>);
const Test complex("sparse LU solves complex systems", solves_random_systems<std::complex<double>>);

const Test repivots("sparse LU keeps its pivots until one goes bad", [] {
  const std::vector<int> rows{0, 0, 1, 1}, columns{0, 1, 0, 1};
  SparseLu<double> lu(2, rows, columns);
  check(lu.factor(std::vector{1.0, 1e-3, 1e-3, 1.0}) && lu.factor(std::vector{2.0, 1.0, 1.0, 3.0}));
  check(lu.pivot_searches() == 1);
  check(lu.factor(std::vector{1e-14, 1.0, 1.0, 1e-14}) && lu.pivot_searches() == 2);
  std::vector x{2.0, 3.0};
  lu.solve(x);
  check_near(x[0], 3, 1e-13);
  check_near(x[1], 2, 1e-13);
});

const Test faults("sparse LU names the row and column at fault", [] {
  const std::vector<int> rows{0, 1, 1, 2, 2, 2}, columns{0, 1, 2, 1, 2, 0};
  SparseLu<double> lu(3, rows, columns);
  const std::vector regular{1.0, 0.1, 0.3, 0.3, 0.5, 1.0};
  check(lu.factor(regular));
  check(!lu.factor(std::vector{1.0, 0.1, 0.3, 0.3, 0.9, 1.0}));
  check(lu.fault().row > 0 && lu.fault().column > 0);
  check(!lu.factor(std::vector{0.0, 0.1, 0.3, 0.3, 0.5, 1.0}));
  check(lu.fault().row == 0 && lu.fault().column == 0);
  check(!lu.factor(std::vector{1.0, 0.1, 0.3, 0.3, 0.5, std::nan("")}));
  check(lu.fault().row == 2 && lu.fault().column == 0);
  check(lu.factor(regular));

  SparseLu<double> no_column(2, std::vector{0, 1}, std::vector{0, 0});
  check(!no_column.factor(std::vector{1.0, 2.0}) && no_column.fault().column == 1);
});

}  // namespace
}  // namespace dynopt::test
