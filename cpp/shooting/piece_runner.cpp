#include "shooting/piece_runner.hpp"

#include <algorithm>
#include <utility>

namespace dynopt::shooting {
namespace {

// As shares of the horizon.
constexpr double kFirstStep = 0.011;
constexpr double kLongestStep = 0.051;
constexpr double kLongestCell = 0.01;

}  // namespace

PieceRunner::PieceRunner(const Plan& plan, double coarseness, std::function<void()> poll)
    : plan_(plan), options_(plan.options), stages_(plan.models.size()) {
  options_.poll = std::move(poll);
  for (double& tolerance : options_.rtol) tolerance *= coarseness;
  for (double& tolerance : options_.atol) tolerance *= coarseness;
  for (int j = 0; j < plan.carried(); ++j) {
    carried_.push_back(j < plan.states ? j : j - plan.states + plan.first_quadrature);
  }
}

PieceRunner::Stage& PieceRunner::stage_of(int piece) {
  const int stage = plan_.stages[piece];
  if (!stages_[stage]) stages_[stage] = std::make_unique<Stage>(*plan_.models[stage]);
  return *stages_[stage];
}

/// Seeds the states' changes, and returns the parameters'.
std::span<const double> PieceRunner::start_changes(const Matrix& basis) {
  const std::size_t of_states = static_cast<std::size_t>(plan_.states) * basis.columns;
  changes_.reset(plan_.description().size, basis.columns);
  std::copy_n(basis.values.begin(), of_states, changes_.values.begin());
  return std::span(basis.values).subspan(of_states);
}

void PieceRunner::take_end_changes(int piece) {
  for (int row = plan_.sampled(piece); const int j : carried_) {
    std::copy_n(changes_.row(j), changes_.columns, slopes.row(row++));
  }
}

bool PieceRunner::run(const Shot& shot, const Matrix* basis, integrate::Trajectory* steps) {
  const int k = shot.piece, sampled = plan_.sampled(k);
  const int directions = basis != nullptr ? basis->columns : 0;
  end.assign(shot.start.begin(), shot.start.end());
  std::fill_n(end.begin() + plan_.first_quadrature, plan_.quadratures, 0.0);
  values.resize(plan_.outputs(k));

  integrate::Task task;
  task.parameters = shot.parameters;
  task.state = end;
  if (sampled > 0) {
    task.times =
        std::span(plan_.shares).subspan(plan_.first_sample[k], sampled / std::ssize(plan_.watched));
    task.output_rows = plan_.watched;
    task.outputs = std::span(values).first(sampled);
  }
  if (directions > 0) {
    task.parameter_seeds = start_changes(*basis);
    task.sensitivities = changes_.values;
    task.output_sensitivities = slopes.values;
  }
  task.horizon = 1 / plan_.spans[k];
  task.first_step = std::min(1.0, kFirstStep * task.horizon);
  task.max_step = kLongestStep * task.horizon;
  task.trajectory = steps;

  Stage& stage = stage_of(k);
  const auto found = stage.integrators.try_emplace(directions, stage.system, options_, directions);
  outcome = found.first->second.integrate(task);
  counts += outcome.counts;
  for (int row = sampled; const int j : carried_) values[row++] = end[j];
  if (directions > 0) take_end_changes(k);
  return outcome.status == integrate::Status::kDone;
}

bool PieceRunner::integrate(const Shot& shot, integrate::Trajectory* steps) {
  return run(shot, nullptr, steps);
}

bool PieceRunner::linearize(const Shot& shot, const Matrix& basis, Rule rule) {
  slopes.reset(plan_.outputs(shot.piece), basis.columns);
  if (rule == Rule::kSensitivities) return run(shot, &basis, nullptr);
  if (rule == Rule::kExponential) return exponentiate(shot, basis);
  return difference(shot, basis, rule == Rule::kCentral);
}

Shot PieceRunner::moved(const Shot& shot, const Matrix& basis, int column, double step) {
  moved_start_.assign(shot.start.begin(), shot.start.end());
  moved_parameters_.assign(shot.parameters.begin(), shot.parameters.end());
  for (int i = 0; i < plan_.states; ++i) moved_start_[i] += step * basis.row(i)[column];
  for (int i = plan_.states; const int parameter : plan_.description().varying) {
    moved_parameters_[parameter] += step * basis.row(i++)[column];
  }
  return {shot.piece, moved_start_, moved_parameters_};
}

double PieceRunner::inward(const Shot& shot, const Matrix& basis, int column) const {
  const double* sizes = plan_.input_sizes.data() + std::ptrdiff_t{shot.piece} * basis.rows;
  double largest = 0, way = 1;
  for (int i = 0; i < basis.rows; ++i) {
    const double change = basis.row(i)[column];
    if (std::abs(change) <= largest * sizes[i]) continue;
    largest = std::abs(change) / sizes[i];
    const double value = i < plan_.states
                             ? shot.start[i]
                             : shot.parameters[plan_.description().varying[i - plan_.states]];
    way = (value > plan_.input_centres[i]) == (change > 0) ? -1 : 1;
  }
  return way;
}

/// Equations 18 and 19 of Drąg and Styczeń. The steps of an integration move smoothly with its
/// data, so its error mostly cancels, and the differences can be shorter than rtol suggests.
bool PieceRunner::difference(const Shot& shot, const Matrix& basis, bool central) {
  if (!integrate(shot)) return false;
  base_values_ = values;
  base_end_ = end;
  const double noise = std::max(1e-5 * options_.rtol.front(), 1e-13);
  const double length = central ? std::cbrt(noise) : std::sqrt(noise);
  for (int column = 0; column < basis.columns; ++column) {
    const double step = length * inward(shot, basis, column);
    const bool has_ahead = integrate(moved(shot, basis, column, step));
    ahead_ = has_ahead ? values : base_values_;
    const bool has_behind = (central || !has_ahead) && integrate(moved(shot, basis, column, -step));
    if (!has_ahead && !has_behind) return false;
    const std::vector<double>& behind = has_behind ? values : base_values_;
    const double distance = has_ahead && has_behind ? 2 * step : step;
    for (int i = 0; i < slopes.rows; ++i)
      slopes.row(i)[column] = (ahead_[i] - behind[i]) / distance;
  }
  values = base_values_;
  end = base_end_;
  return true;
}

bool PieceRunner::exponentiate(const Shot& shot, const Matrix& basis) {
  steps_.dense = true;
  for (auto* part : {&steps_.times, &steps_.states, &steps_.coefficients}) part->clear();
  if (!integrate(shot, &steps_)) return false;
  const int k = shot.piece;
  Stage& stage = stage_of(k);
  if (!stage.frozen) stage.frozen = std::make_unique<FrozenJacobians>(stage.system, options_);
  const std::span<const double> seeds = start_changes(basis);
  double reached = 0;
  const auto advance = [&](double to) {
    if (options_.poll) options_.poll();
    const auto cells = static_cast<int>(std::ceil((to - reached) * plan_.spans[k] / kLongestCell));
    return stage.frozen->advance(steps_, seeds, std::exchange(reached, to), to, cells, changes_);
  };
  for (int sample = plan_.first_sample[k], row = 0; row < plan_.sampled(k); ++sample) {
    const double t = plan_.shares[sample];
    if (!advance(t) || !stage.frozen->complete(steps_, seeds, t, changes_)) return false;
    for (const int j : plan_.watched)
      std::copy_n(changes_.row(j), basis.columns, slopes.row(row++));
  }
  if (!advance(1)) return false;
  take_end_changes(k);
  return true;
}

}  // namespace dynopt::shooting
