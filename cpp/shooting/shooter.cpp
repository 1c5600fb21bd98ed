#include "shooting/shooter.hpp"

#include <algorithm>
#include <chrono>
#include <stdexcept>

#include "base/thread_pool.hpp"

namespace dynopt::shooting {
namespace {

constexpr std::chrono::microseconds kWorthSharing{150};  // waking a thread takes tens of these
// Relative to an input's size. An integration is a smooth function of its data but for rare changes
// of its steps, so a short difference seldom meets its error.
constexpr double kDifference = 2e-6;

Plan checked(Plan plan) {
  plan.check();
  return plan;
}

/// gradient += factor * weights' slopes.
void add_gradient(const Matrix& slopes, const std::vector<double>& weights, double factor,
                  double* gradient) {
  for (int i = 0; i < slopes.rows; ++i) {
    add_scaled(gradient, factor * weights[i], slopes.row(i), slopes.columns);
  }
}

}  // namespace

struct Shooter::Request {
  Inputs inputs;
  std::optional<Rule> rule;
  std::span<double> outputs, ends, slopes;
  std::span<integrate::Trajectory> steps;

  int order() const { return rule ? 1 : 0; }
};

Shooter::Shooter(Plan plan, int threads, std::function<void()> poll)
    : plan_(checked(std::move(plan))),
      threads_(std::clamp(threads, 1, plan_.segments())),
      width_(std::ranges::max(plan_.live)),
      poll_(std::move(poll)),
      first_slope_{0},
      workers_(threads_),
      records_(plan_.pieces()),
      failures_(plan_.segments()) {
  const auto add_rows = [&](std::size_t rows, int piece) {
    first_slope_.push_back(first_slope_.back() + rows * plan_.live[piece]);
  };
  for (int k = 0; k < plan_.pieces(); ++k) add_rows(plan_.sampled(k), k);
  for (int s = 0; s < plan_.segments(); ++s)
    add_rows(plan_.carried(), plan_.first_piece[s + 1] - 1);
}

integrate::Counts Shooter::counts() const {
  integrate::Counts total;
  for (const auto& worker : workers_) {
    if (!worker) continue;
    for (const PieceRunner& runner : worker->runners) total += runner.counts;
  }
  return total;
}

std::size_t Shooter::sample_output(int piece) const {
  return plan_.first_sample[piece] * plan_.watched.size();
}

std::size_t Shooter::end_output(int segment) const {
  return sample_output(plan_.pieces()) + static_cast<std::size_t>(segment) * plan_.carried();
}

std::span<const double> Shooter::parameters_of(std::span<const double> all, int piece) const {
  const std::size_t count = plan_.description().parameters;
  return all.subspan(piece * count, count);
}

void Shooter::for_each_segment(const std::function<void(int, Worker&)>& body) {
  const int threads = worth_sharing_ ? threads_ : 1;
  // Neighbours write to the same cache lines, so a thread takes several at a time.
  const int stride = std::max(1, plan_.segments() / (16 * threads));
  const auto began = std::chrono::steady_clock::now();
  parallel_for((plan_.segments() + stride - 1) / stride, threads, [&](int run, int number) {
    std::unique_ptr<Worker>& worker = workers_[number];
    if (!worker) worker = std::make_unique<Worker>(plan_, number == 0 ? poll_ : nullptr);
    const int last = std::min((run + 1) * stride, plan_.segments());
    for (int segment = run * stride; segment < last; ++segment) body(segment, *worker);
  });
  worth_sharing_ = std::chrono::steady_clock::now() - began > kWorthSharing;
}

Failure Shooter::simulate(const Inputs& inputs, std::span<double> outputs, std::span<double> ends,
                          std::span<integrate::Trajectory> steps) {
  return sweep({inputs, std::nullopt, outputs, ends, {}, steps});
}

Failure Shooter::differentiate(const Inputs& inputs, Rule rule, std::span<double> outputs,
                               std::span<double> ends, std::span<double> slopes) {
  recorded_parameters_.clear();
  const Failure failure = sweep({inputs, rule, outputs, ends, slopes, {}});
  if (failure.piece < 0) {
    recorded_parameters_.assign(inputs.parameters.begin(), inputs.parameters.end());
  }
  return failure;
}

Failure Shooter::sweep(const Request& request) {
  const std::size_t size = plan_.description().size;
  std::ranges::fill(request.outputs, 0.0);
  for_each_segment([&](int segment, Worker& worker) {
    const auto start = request.inputs.starts.subspan(segment * size, size);
    worker.state.assign(start.begin(), start.end());
    worker.carried.reset(plan_.carried(), request.rule ? width_ : 0);
    failures_[segment] = {};
    const int last = plan_.first_piece[segment + 1] - 1;
    for (int k = plan_.first_piece[segment]; k <= last; ++k) {
      if (advance(request, segment, k, worker)) continue;
      failures_[segment] = {k, worker.runners[request.order()].outcome};
      return;
    }
    std::ranges::copy(worker.state, &request.ends[segment * size]);
    for (int i = 0; i < plan_.carried() && request.rule; ++i) {
      double* rows = request.slopes.data() + first_slope_[plan_.pieces() + segment];
      std::copy_n(worker.carried.row(i), plan_.live[last], rows + i * plan_.live[last]);
    }
  });
  const auto first = std::ranges::find_if(failures_, [](const Failure& f) { return f.piece >= 0; });
  return first == failures_.end() ? Failure{} : *first;
}

/// Integrates one piece, writes its samples, and carries its end on to the next.
bool Shooter::advance(const Request& request, int segment, int piece, Worker& worker) {
  PieceRunner& runner = worker.runners[request.order()];
  const Shot shot{piece, worker.state, parameters_of(request.inputs.parameters, piece)};
  const int sampled = plan_.sampled(piece), live = plan_.live[piece];
  if (request.rule) {
    const bool first = piece == plan_.first_piece[segment];
    const Matrix* slopes = linearize(shot, first, *request.rule, worker);
    if (slopes == nullptr) return false;
    std::copy(slopes->row(0), slopes->row(sampled), request.slopes.data() + first_slope_[piece]);
    for (int i = 0; i < plan_.carried(); ++i) {
      if (i < plan_.states) std::fill_n(worker.carried.row(i), live, 0.0);
      add_scaled(worker.carried.row(i), 1, slopes->row(sampled + i), live);
    }
  } else if (!runner.integrate(shot, request.steps.empty() ? nullptr : &request.steps[piece])) {
    return false;
  }
  std::copy_n(runner.values.begin(), sampled, request.outputs.data() + sample_output(piece));
  double* end = request.outputs.data() + end_output(segment);
  std::fill_n(end, plan_.states, 0.0);
  add_scaled(end, 1, runner.values.data() + sampled, plan_.carried());
  worker.state = runner.end;
  return true;
}

/// The derivatives of a piece's outputs along the directions, or null. Where the piece has fewer
/// inputs than there are directions, the chain rule is the cheaper way.
const Matrix* Shooter::linearize(const Shot& shot, bool first, Rule rule, Worker& worker) {
  const int k = shot.piece, inputs = plan_.inputs(), live = plan_.live[k];
  Record& record = records_[k];
  Matrix& seeds = record.seeds;
  seeds.reset(inputs, live);
  for (int i = 0; i < plan_.states; ++i) std::copy_n(worker.carried.row(i), live, seeds.row(i));
  for (int e = plan_.first_seed[k]; e < plan_.first_seed[k + 1]; ++e) {
    seeds.row(plan_.seed_inputs[e])[plan_.seed_directions[e]] += plan_.seed_values[e];
  }
  const bool regular = plan_.models[plan_.stages[k]]->description.structure.regular;
  record.local = !first && (plan_.adjoint || (inputs < live && regular));
  for (int i = 0; i < inputs && record.local; ++i) {
    const double size = plan_.input_sizes[static_cast<std::size_t>(k) * inputs + i];
    for (int j = 0; j < live; ++j) seeds.row(i)[j] /= size;
  }
  PieceRunner& runner = worker.runners[1];
  if (!runner.linearize(shot, basis_of(k, worker), rule)) return nullptr;
  if (plan_.adjoint) {
    record.start.assign(shot.start.begin(), shot.start.end());
    record.slopes = runner.slopes;
  }
  if (!record.local) return &runner.slopes;
  worker.chained.reset(runner.slopes.rows, live);
  add_product(runner.slopes, seeds, worker.chained);
  return &worker.chained;
}

const Matrix& Shooter::basis_of(int piece, Worker& worker) const {
  if (!records_[piece].local) return records_[piece].seeds;
  const int inputs = plan_.inputs();
  worker.basis.reset(inputs, inputs);
  for (int i = 0; i < inputs; ++i) {
    worker.basis.row(i)[i] = plan_.input_sizes[static_cast<std::size_t>(piece) * inputs + i];
  }
  return worker.basis;
}

void Shooter::pull_back(std::span<const double> weights, std::span<double> adjoints,
                        std::span<double> hessians) {
  if (!plan_.adjoint || recorded_parameters_.empty()) {
    throw std::invalid_argument("there are no derivatives to pull back");
  }
  std::ranges::fill(adjoints, 0.0);
  std::ranges::fill(hessians, 0.0);
  for_each_segment([&](int segment, Worker& worker) {
    const double* at_end = weights.data() + end_output(segment);
    const double* adjoint = at_end;
    for (int k = plan_.first_piece[segment + 1] - 1; k >= plan_.first_piece[segment]; --k) {
      std::vector<double>& own = worker.weights;
      own.assign(weights.data() + sample_output(k), weights.data() + sample_output(k + 1));
      own.insert(own.end(), adjoint, adjoint + plan_.states);
      own.insert(own.end(), at_end + plan_.states, at_end + plan_.carried());
      const Record& record = records_[k];
      worker.gradient.assign(record.slopes.columns, 0.0);
      add_gradient(record.slopes, own, 1, worker.gradient.data());

      double* before = adjoints.data() + static_cast<std::size_t>(k) * plan_.states;
      const double* sizes = plan_.input_sizes.data() + static_cast<std::size_t>(k) * plan_.inputs();
      for (int i = 0; i < plan_.states && record.local; ++i) {
        before[i] = worker.gradient[i] / sizes[i];
      }
      adjoint = before;
      if (!hessians.empty() && std::ranges::count(own, 0.0) < std::ssize(own)) {
        add_hessian(k, worker, &hessians[static_cast<std::size_t>(segment) * width_ * width_]);
      }
    }
  });
}

/// The Hessian of a composition is the sum of each link's own, weighted with its adjoint. A link's
/// own comes from differences of its sensitivities, so the work is linear in the pieces.
void Shooter::add_hessian(int piece, Worker& worker, double* block) {
  const Record& record = records_[piece];
  const Matrix& basis = basis_of(piece, worker);
  const Shot shot{piece, record.start, parameters_of(recorded_parameters_, piece)};
  const int count = basis.columns, live = plan_.live[piece];
  PieceRunner& runner = worker.runners[2];
  // The gradient is found again, so that the coarse integration's error cancels.
  if (!runner.linearize(shot, basis, Rule::kSensitivities)) return;
  std::ranges::fill(worker.gradient, 0.0);
  add_gradient(runner.slopes, worker.weights, 1, worker.gradient.data());
  Matrix& own = worker.hessian;
  own.reset(count, count);
  for (int j = 0; j < count; ++j) {
    for (const double way : {1, -1}) {
      const double step = way * kDifference * runner.inward(shot, basis, j);
      const Shot beside = runner.moved(shot, basis, j, step);
      if (!runner.linearize(beside, basis, Rule::kSensitivities)) continue;
      add_gradient(runner.slopes, worker.weights, 1 / step, own.row(j));
      add_scaled(own.row(j), -1 / step, worker.gradient.data(), count);
      break;
    }
    for (int i = 0; i < j; ++i) own.row(i)[j] = own.row(j)[i] = (own.row(i)[j] + own.row(j)[i]) / 2;
  }
  if (!record.local) {
    for (int i = 0; i < live; ++i) add_scaled(block + i * width_, 1, own.row(i), live);
    return;
  }
  worker.product.reset(count, live);
  add_product(own, record.seeds, worker.product);
  for (int i = 0; i < live; ++i) {
    for (int j = 0; j < count; ++j) {
      add_scaled(block + i * width_, record.seeds.row(j)[i], worker.product.row(j), live);
    }
  }
}

}  // namespace dynopt::shooting
