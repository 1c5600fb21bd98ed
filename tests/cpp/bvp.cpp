#include "bvp/solver.hpp"
#include "check.hpp"
#include "linalg/gmres.hpp"

namespace dynopt::test {
namespace {

const Test eigenvalue("the boundary value solver finds an eigenvalue with differences", [] {
  const auto ode = [](std::span<const double> in, int points, std::span<double> out) {
    for (int i = 0; i < points; ++i) {
      out[i] = in[2 * points + i];
      out[points + i] = -in[3 * points + i] * in[points + i];
    }
  };
  const auto ends = [](std::span<const double> in, int, std::span<double> out) {
    out[0] = in[0];
    out[1] = in[1] - 1;
    out[2] = in[2];
  };
  const bvp::Problem problem{{2, ode, {}, {0, 1, 1}, {2, 1, 3}},
                             {3, ends, {}, {0, 1, 2}, {0, 1, 2}}};
  const auto guess = bvp::Trajectory::polygon(
      {0, 0.5, 1}, std::vector{0.0, 1.0, 0.3, 0.0, 0.0, -1.0}, std::vector{8.0});
  const bvp::Result result =
      bvp::solve(problem, guess, {1e-9, 1e-9, 100, [](int, double, double) {}});
  check(result.verdict == bvp::Verdict::kSolved && result.meshes > 1);
  check_near(result.trajectory.parameters()[0], std::pow(std::acos(-1.0), 2), 1e-9);
  check(result.trajectory.coefficients().size() == result.residuals.size() * 2 * 7);
});

const Test restarted("restarted GMRES solves an unsymmetric system", [] {
  constexpr int kSize = 37;
  const LinearOperator matrix = [](std::span<const double> x, std::span<double> y) {
    for (int i = 0; i < kSize; ++i) y[i] = 2 * x[i] - (i > 0 ? x[i - 1] : 0);
  };
  const std::vector<double> b(kSize, 1.0);
  std::vector<double> x(kSize), residual(kSize);
  for (const int restart : {1, 5, 100}) {
    check(gmres(matrix, {}, b, x, residual, {1e-12, restart, 500}) < 500);
    for (int i = 0; i < kSize; ++i) check_near(x[i], 1 - std::pow(0.5, i + 1), 1e-11);
  }
});

}  // namespace
}  // namespace dynopt::test
