#include "check.hpp"
#include "shooting/shooter.hpp"
#include "shooting/sparse_product.hpp"

namespace dynopt::test {
namespace {

using namespace shooting;

/// y' = -k y, with one k for each piece.
integrate::TracedModel decay() {
  Graph graph;
  const Node t = graph.symbol(), y = graph.symbol(), slope = graph.symbol(), k = graph.symbol();
  const Node residual = graph.binary(Op::kAdd, slope, graph.binary(Op::kMultiply, k, y));
  return {graph, {t, {y}, {slope}, {k}, {residual}, {0}, {-1e300}, {1e300}}};
}

/// Two segments of two pieces, sampled once. The directions are the start and the pieces' k.
Plan plan_of(const integrate::TracedModel& model) {
  Plan plan;
  plan.models = {&model};
  plan.options.rtol = {1e-10};
  plan.options.atol = {1e-13};
  plan.states = plan.first_quadrature = 1;
  plan.watched = {0};
  plan.first_piece = {0, 2, 4};
  plan.stages = {0, 0, 0, 0};
  plan.live = {2, 3, 2, 3};
  plan.spans.assign(4, 0.25);
  plan.first_sample = {0, 1, 1, 1, 1};
  plan.shares = {0.5};
  plan.first_seed = {0, 2, 3, 5, 6};
  plan.seed_inputs = {0, 1, 1, 0, 1, 1};
  plan.seed_directions = {0, 1, 2, 0, 1, 2};
  plan.seed_values.assign(6, 1.0);
  plan.input_sizes.assign(8, 2.0);
  plan.input_centres = {0, 0};
  plan.adjoint = true;
  return plan;
}

const Test derivatives("every rule differentiates a decay, and so does the adjoint", [] {
  const integrate::TracedModel model = decay();
  const std::vector<double> rates{0.2, 0.3, 0.4, 0.6}, starts{1, 2};
  const double end = 2 * std::exp(-1.0);
  for (const Rule rule :
       {Rule::kForward, Rule::kCentral, Rule::kExponential, Rule::kSensitivities}) {
    Shooter shooter(plan_of(model), 2);
    std::vector<double> outputs(shooter.output_count()), ends(2), slopes(shooter.slope_count());
    check(shooter.differentiate({rates, starts}, rule, outputs, ends, slopes).piece < 0);
    check_near(outputs[2], end, 1e-9);
    // Frozen Jacobians err by about (k h)^2 / 12, with cells of h = 0.04.
    const double allowed = rule == Rule::kExponential ? 5e-5 : 1e-6;
    check_near(slopes[1], -0.5 * std::exp(-0.1), allowed);
    check_near(slopes[5], end / 2, 1e-6);
    check_near(slopes[6], -end, allowed);
    if (rule != Rule::kSensitivities) continue;
    std::vector<double> adjoints(4), hessians(18);
    shooter.pull_back(std::vector{0.0, 0.0, 1.0}, adjoints, hessians);
    check_near(adjoints[3], std::exp(-0.6), 1e-8);
    check_near(hessians[9 + 1], -end / 2, 1e-4);
    check_near(hessians[9 + 5], end, 1e-4);
  }
});

const Test refusal("a plan whose parts do not fit is refused", [] {
  const integrate::TracedModel model = decay();
  Plan plan = plan_of(model);
  plan.seed_directions.front() = 2;
  bool refused = false;
  try {
    plan.check();
  } catch (const std::invalid_argument&) {
    refused = true;
  }
  check(refused);
});

const Test product("a sparse product adds repeated entries, in full rows and in thin ones", [] {
  const std::vector left_rows{3, 3, 3}, left_columns{0, 1, 0};
  const std::vector right_rows{0, 0, 0, 0, 1, 1}, right_columns{4, 0, 1, 1, 90, 1};
  for (const bool lower : {false, true}) {
    SparseProduct both({left_rows, left_columns}, {right_rows, right_columns}, lower);
    std::vector<double> out(both.rows.size());
    both.multiply(std::vector{1.0, 10.0, 1.0}, std::vector{1.0, 2.0, 3.0, 4.0, 5.0, 6.0}, out);
    check(both.columns == (lower ? std::vector{0, 1} : std::vector{0, 1, 4, 90}));
    check(out == (lower ? std::vector{4.0, 74.0} : std::vector{4.0, 74.0, 2.0, 50.0}));
  }
});

}  // namespace
}  // namespace dynopt::test
