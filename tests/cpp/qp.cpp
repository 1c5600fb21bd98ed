#include "check.hpp"
#include "constructed_qp.hpp"

namespace dynopt::test {
namespace {

const Test kSolves("the QP finds constructed solutions at every size of tile, cold and warm", [] {
  for (const qp::Index size : {1, 2, 3, 4, 5, 7, 8, 9, 12, 13, 16, 17, 31, 70, 150}) {
    const ConstructedQp problem(size);
    std::vector<double> x(size), multipliers(3 * size);
    for (const bool warm : {false, true}) {
      const qp::Summary summary =
          qp::solve_dense(problem.hessian, problem.gradient, problem.constraints(), x, multipliers);
      check(summary.status == qp::Status::kOptimal && (!warm || summary.iterations == 0));
      for (qp::Index i = 0; i < size; ++i) check_near(x[i], problem.solution[i], 1e-9);
      for (qp::Index i = 0; i < 3 * size; ++i) {
        check_near(multipliers[i], problem.multipliers[i], 1e-7);
      }
    }
  }
});

const Test kSecant("an update of the inverse factor meets the secant condition", [] {
  for (const qp::Index size : {1, 6, 19}) {
    const ConstructedQp problem(size);
    const std::vector<double>& step = problem.solution;
    std::vector<double> change(size), y(size), recovered(size);
    qp::multiply({problem.hessian.data(), size, size, size}, step.data(), change.data());
    qp::InverseFactor factor(size);
    check(factor.update(step, change));
    factor.transform(change.data(), y.data());
    factor.add_product(y.data(), recovered.data());
    for (qp::Index i = 0; i < size; ++i) check_near(recovered[i], step[i], 1e-12);
  }
});

}  // namespace
}  // namespace dynopt::test
