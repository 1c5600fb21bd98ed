#include <complex>
#include <random>

#include "check.hpp"
#include "integrate/dense_lu.hpp"
#include "reaction_chain.hpp"

namespace dynopt::test {
namespace {

using namespace integrate;

constexpr std::array kMethods{Method::kRadau, Method::kBdf, Method::kDormandPrince};

/// Integrates from y = 1 with k = 2 to t = 1, along the directions k and the initial value.
struct Run {
  Run(Integrator& integrator, int cells) : state(cells, 1.0), sensitivities(2 * cells) {
    for (int i = 0; i < cells; ++i) sensitivities[2 * i + 1] = 1;
    const std::array parameters{2.0}, times{0.25};
    const std::array seeds{1.0, 0.0};
    const std::array rows{cells - 1};
    Task task;
    task.parameters = parameters;
    task.state = state;
    task.parameter_seeds = seeds;
    task.sensitivities = sensitivities;
    task.times = times;
    task.output_rows = rows;
    task.outputs = output;
    task.output_sensitivities = output_sensitivities;
    check(integrator.integrate(task).status == Status::kDone);
  }
  std::vector<double> state, sensitivities;
  std::array<double, 1> output{};
  std::array<double, 2> output_sensitivities{};
};

const Test kClosedForm("integrators match a closed form, dense and sparse, and repeat exactly", [] {
  for (const int cells : {1, 5, 40}) {
    const TracedModel model = reaction_chain(cells);
    for (const Method method : kMethods) {
      TracedSystem system(model);
      Integrator integrator(system, tolerances(method, cells, 1e-9), 2);
      const Run run(integrator, cells);
      check_near(run.state[0], 1.0 / 3, 1e-7);
      check_near(run.sensitivities[0], -1.0 / 9, 1e-6);
      check_near(run.sensitivities[1], 1.0 / 9, 1e-6);
      check_near(run.output[0], 2.0 / 3, 1e-7);
      check_near(run.output_sensitivities[1], 4.0 / 9, 1e-6);
      check(Run(integrator, cells).sensitivities == run.sensitivities);
    }
  }
});

const Test kSwitch("sensitivities jump at a switch", [] {
  // After the switch, 1 / y = 2 + 2 k t - 2 (2 - 1 / y(0)).
  const TracedModel model = reaction_chain(3, true);
  for (const Method method : kMethods) {
    TracedSystem system(model);
    Integrator integrator(system, tolerances(method, 3, 1e-9), 2);
    const Run run(integrator, 3);
    check_near(run.state[2], 1.0 / 4, 1e-7);
    check_near(run.sensitivities[0], -2.0 / 16, 1e-6);
    check_near(run.sensitivities[1], 2.0 / 16, 1e-6);
  }
});

const Test kIndex("the structure gives the indices of a pendulum", [] {
  // The variables are x, z, u, w and the tension; columns from 5 on are their slopes.
  const Structure structure = analyze({{0, 2, 4, 7, 10, 12}, {2, 5, 3, 6, 0, 4, 7, 1, 4, 8, 0, 1}});
  check(!structure.regular && structure.index == std::vector{1, 1, 2, 2, 3});
});

const Test kLevels("the structure orders an algebraic loop between what it needs and feeds", [] {
  const Structure structure = analyze({{0, 2, 5, 7, 8}, {0, 1, 1, 2, 3, 1, 2, 3}});
  check(structure.regular && structure.level == std::vector{2, 1, 1, 0});
});

const Test kDenseLu("the dense LU solves complex systems", [] {
  std::mt19937 generator(1);
  std::normal_distribution<double> normal;
  const auto draw = [&](std::vector<double>& values) {
    for (double& value : values) value = normal(generator);
  };
  for (const int width : {1, 8}) {
    constexpr int kSize = 7;
    DenseLu<true> lu(kSize);
    std::vector<double> real(kSize * width), imaginary(kSize * width);
    for (auto* values : {&lu.real, &lu.imaginary, &real, &imaginary}) draw(*values);
    std::ranges::fill(lu.row_scales, 1.0);
    const DenseLu<true> matrix = lu;
    std::vector<double> x = real, y = imaginary;
    check(lu.factor() < 0);
    lu.solve(x.data(), y.data(), width);
    for (int k = 0; k < kSize * width; ++k) {
      std::complex<double> residual(real[k], imaginary[k]);
      for (int j = 0; j < kSize; ++j) {
        const int entry = k / width * kSize + j, unknown = j * width + k % width;
        residual -= std::complex(matrix.real[entry], matrix.imaginary[entry]) *
                    std::complex(x[unknown], y[unknown]);
      }
      check_near(std::abs(residual), 0, 1e-12);
    }
  }
});

}  // namespace
}  // namespace dynopt::test
