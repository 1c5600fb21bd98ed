#include "integrate/integrator.hpp"

#include <numeric>
#include <stdexcept>

namespace dynopt::integrate {
namespace {

constexpr int kMaxRejections = 120;    // in a row
constexpr int kMaxIdleSwitches = 100;  // in a row, with next to no time between them

std::unique_ptr<Stepper> make_stepper(Workspace& work) {
  if (work.options.method == Method::kRadau) return make_radau(work);
  if (work.options.method == Method::kBdf) return make_bdf(work);
  if (!work.description.is_explicit) throw std::invalid_argument("RK45 needs an explicit ODE");
  return make_dormand_prince(work);
}

System& checked(System& system, const Options& options) {
  const Description& description = system.description;
  if (description.size < 1 || description.structure.spare_variable >= 0) {
    throw std::invalid_argument("the equations do not determine the variables");
  }
  if (std::ssize(options.rtol) != description.size ||
      std::ssize(options.atol) != description.size) {
    throw std::invalid_argument("each variable needs one rtol and one atol");
  }
  return system;
}

/// Room for `count` more values. Untouched memory is free but a copy is not, so growth is steep.
double* extend(std::vector<double>& values, std::size_t count) {
  constexpr std::size_t kLargest = 32'000'000;  // beyond this, ordinary doubling
  const std::size_t size = values.size() + count;
  if (size > values.capacity()) values.reserve(std::max(std::min(32 * size, kLargest), 2 * size));
  values.resize(size);
  return &values[size - count];
}

double resolution(double t) { return 4 * kEpsilon * std::abs(t); }

}  // namespace

Integrator::Integrator(System& system, const Options& options, int directions)
    : work_(checked(system, options), options, directions),
      stepper_(make_stepper(work_)),
      starter_(work_),
      step_(work_, *stepper_),
      switches_(work_) {}

void Integrator::load(const Task& task) {
  Block &state = work_.blocks[kState], &block = work_.blocks[kSensitivity];
  work_.outcome = {};
  work_.t = task.start;
  work_.end = task.end;
  const double length = std::max(task.horizon, std::abs(task.end - task.start));
  work_.horizon =
      std::copysign(length > 0 && length < kInfinity ? length : 1, task.end - task.start);
  std::ranges::copy(task.parameters, work_.system.parameters.begin());
  std::ranges::copy(task.state, state.y.begin());
  std::ranges::fill(state.slope, 0.0);
  std::ranges::copy(task.slope, state.slope.begin());
  std::ranges::fill(work_.noise, 0.0);
  if (!task.continues) {
    std::ranges::fill(work_.peak, 0.0);
    stepper_->reset();
    starter_.reset();
  }
  if (work_.directions == 0) return;
  const auto pad = [&](std::span<const double> from, std::vector<double>& to) {
    std::ranges::fill(to, 0.0);
    for (std::size_t row = 0; row < from.size() / work_.directions; ++row) {
      std::copy_n(&from[row * work_.directions], work_.directions, &to[row * block.width]);
    }
  };
  pad(task.parameter_seeds, work_.seeds);
  pad(task.sensitivities, block.y);
  std::ranges::fill(work_.direction_sizes, 1.0);
  std::ranges::copy(task.direction_sizes, work_.direction_sizes.begin());
}

Outcome Integrator::integrate(const Task& task) {
  load(task);
  Outcome& outcome = work_.outcome;
  if (switches_.start(starter_)) {
    const Status status = march(task);
    outcome.status = status;
    if (outcome.counts.steps == 0) write_outputs(task, false);
  }
  outcome.time = work_.t;
  std::ranges::copy(work_.blocks[kState].y, task.state.begin());
  const Block& block = work_.blocks[kSensitivity];
  for (int j = 0; j < work_.size && work_.directions > 0; ++j) {
    std::copy_n(&block.y[j * block.width], work_.directions,
                &task.sensitivities[j * work_.directions]);
  }
  return outcome;
}

Status Integrator::march(const Task& task) {
  Outcome& outcome = work_.outcome;
  if (task.start == task.end) return Status::kDone;
  if (task.events != nullptr) task.events->start(work_.point());
  stepper_->restart(task.first_step);
  for (int idle_switches = 0; work_.t != task.end;) {
    if (!take_step(task)) return outcome.status;
    double crossing = switches_.find_crossing(step_);
    // A switch at the very end is the next task's; one at the very start leaves nothing to report.
    if (work_.t == task.end && (1 - crossing) * std::abs(step_.h) <= 8 * resolution(task.end)) {
      crossing = kInfinity;
    }
    const double stop =
        task.events != nullptr ? task.events->scan(step_, std::min(crossing, 1.0)) : kInfinity;
    const double reach = std::min({crossing, stop, 1.0});
    if (std::min(crossing, stop) <= 1) move_to(reach);
    if (work_.t != step_.start && (reach > 1e-12 || stop <= 1)) {
      write_outputs(task, true);
      if (task.trajectory != nullptr) record(*task.trajectory, reach);
    }
    if (stop <= 1) return Status::kEvent;
    work_.estimated = false;
    if (crossing > 1) continue;

    const bool idle = reach < 1e-6 || std::abs(work_.t - step_.start) < 16 * resolution(work_.t);
    idle_switches = idle ? idle_switches + 1 : 0;
    if (idle_switches > kMaxIdleSwitches) {
      outcome.variable = switches_.last_crossed();
      return Status::kChatter;
    }
    if (!switches_.cross(step_, crossing, starter_)) return outcome.status;

    stepper_->restart(work_.options.method == Method::kBdf ? 0 : std::abs(step_.h));
  }
  return Status::kDone;
}

double Integrator::choose_length(const Task& task) const {
  const double remaining = std::abs(task.end - work_.t);
  const double least = std::max(resolution(work_.t), std::numeric_limits<double>::min());
  const double length =
      std::max(std::min({stepper_->proposal, task.max_step, switches_.longest_step}), least);
  if (length >= remaining - 8 * least) return remaining;
  // A sliver of a last step would spoil the variables of high index.
  const bool even_out = !work_.description.is_explicit && remaining < 1.2 * length;
  return even_out ? remaining / 2 : length;
}

/// Tries shorter and shorter steps until one is accepted, and moves to its end.
bool Integrator::take_step(const Task& task) {
  Outcome& outcome = work_.outcome;
  Counts& counts = outcome.counts;
  outcome.status = Status::kStepTooSmall;
  for (int rejections = 0; rejections < kMaxRejections; ++rejections) {
    if (work_.options.poll) work_.options.poll();
    if (counts.steps + counts.rejected >= work_.options.max_attempts) {
      outcome.status = Status::kTooManySteps;
      return false;
    }
    const double length = choose_length(task);
    const bool last = length == std::abs(task.end - work_.t);
    const double planned = stepper_->proposal;
    const double next = last ? task.end : work_.t + std::copysign(length, work_.horizon);
    if (!std::isfinite(next)) return false;
    step_.begin(next - work_.t);
    if (stepper_->attempt(step_.h)) {
      // The end of the task may have cut this step short, which says nothing about the next.
      outcome.next_step = last ? std::max(planned, stepper_->proposal) : stepper_->proposal;
      if (counts.steps++ == 0) outcome.first_step = outcome.next_step;
      work_.t = next;
      const std::vector<double>& y = work_.blocks[kState].y;
      for (int j = 0; j < work_.size; ++j) work_.peak[j] = std::max(work_.peak[j], std::abs(y[j]));
      return true;
    }
    ++counts.rejected;
    if (stepper_->proposal < 4 * resolution(work_.t)) return false;
  }
  return false;
}

void Integrator::move_to(double theta) {
  for (const Part part : {kState, kSensitivity}) {
    Block& block = work_.blocks[part];
    if (block.length == 0) continue;
    step_.evaluate(part, theta, block.y.data());
    step_.evaluate(part, theta, block.slope.data(), 1);
  }
  work_.t = step_.start + theta * step_.h;
}

void Integrator::write_outputs(const Task& task, bool has_step) {
  const std::size_t rows = task.output_width(work_.size);
  for (int& k = work_.outcome.outputs; k < std::ssize(task.times); ++k) {
    const double t = task.times[k];
    if (work_.horizon > 0 ? t > work_.t : t < work_.t) return;
    const auto write = [&](Part part, int columns, std::span<double> all) {
      const Block& block = work_.blocks[part];
      for (std::size_t i = 0; i < rows && !all.empty(); ++i) {
        const int first =
            block.width * (task.output_rows.empty() ? static_cast<int>(i) : task.output_rows[i]);
        const std::span<double> out = all.subspan((k * rows + i) * columns, columns);
        if (has_step && t != work_.t) {
          step_.evaluate_entries(part, (t - step_.start) / step_.h, first, out);
        } else {
          std::copy_n(&block.y[first], columns, out.begin());
        }
      }
    };
    write(kState, 1, task.outputs);
    write(kSensitivity, work_.directions, task.output_sensitivities);
  }
}

void Integrator::record(Trajectory& trajectory, double reach) {
  const int size = work_.size;
  trajectory.times.push_back(work_.t);
  std::ranges::copy(work_.blocks[kState].y, extend(trajectory.states, size));
  if (!trajectory.dense) return;
  const double* coefficients = step_.coefficients(kState).data();
  double shrink = 1;
  for (int power = 0; power <= degree(); ++power, shrink *= reach) {
    double* row = extend(trajectory.coefficients, size + trajectory.padding);
    combine(row, size, {shrink}, {coefficients + power * size});
  }
}

Outcome integrate_pieces(Integrator& integrator, Task task, std::span<const double> lengths,
                         std::vector<int>& piece_ends) {
  const std::span<const double> parameters = task.parameters;
  const std::size_t count = parameters.size() / lengths.size();
  const double horizon = std::max(task.horizon, std::reduce(lengths.begin(), lengths.end()));
  const double max_step = task.max_step;
  double step = task.first_step;
  Outcome outcome;
  Counts total;
  for (std::size_t k = 0; k < lengths.size() && outcome.status == Status::kDone; ++k) {
    task.parameters = parameters.subspan(k * count, count);
    task.horizon = horizon / lengths[k];
    task.first_step = step / lengths[k];
    task.max_step = max_step / lengths[k];
    outcome = integrator.integrate(task);
    task.continues = true;
    step = outcome.next_step * lengths[k];
    total += outcome.counts;
    piece_ends.push_back(task.trajectory ? static_cast<int>(task.trajectory->times.size()) : 0);
  }
  outcome.counts = total;
  return outcome;
}

}  // namespace dynopt::integrate
