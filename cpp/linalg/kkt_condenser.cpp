#include "linalg/kkt_condenser.hpp"

#include <algorithm>
#include <cstring>
#include <limits>
#include <thread>

#include "base/thread_pool.hpp"
#include "linalg/kkt_dense.hpp"

namespace dynopt::kkt {
namespace {

constexpr double kPivotThreshold = 0.1;
constexpr double kStableGrowth = 1e4;
constexpr double kUsableGrowth = 1e9;
constexpr int kMostPrograms = 12;         // for one pattern
constexpr int kEntriesPerThread = 20000;  // fewer take less time than waking a thread
constexpr int kChunksPerThread = 8;

// The unknowns or links of four stages.
class Places {
 public:
  Places(const Buckets<int>& lists, const std::array<int, kLanes>& stages) {
    for (int lane = 0; lane < kLanes; ++lane) lists_[lane] = lists[stages[lane]].data();
  }
  Vec4 gather(const double* from, int i, int shift = 0) const {
    return Vec4{from[lists_[0][i] - shift], from[lists_[1][i] - shift], from[lists_[2][i] - shift],
                from[lists_[3][i] - shift]};
  }
  // The first lane goes last, to overwrite the spare lanes that repeat its stage.
  void scatter(double* to, int i, Vec4 values) const {
    for (int lane = kLanes - 1; lane >= 0; --lane) to[lists_[lane][i]] = values[lane];
  }

 private:
  const int* lists_[kLanes];
};

int entry_count(const StagePattern& pattern) {
  return length(pattern.couplings) + length(pattern.block);
}

}  // namespace

Condenser::Condenser(const NlpStructure& structure, const StageLayout& layout)
    : structure_(structure), layout_(layout), programs_(layout.patterns.size()) {
  for (const StagePattern& pattern : layout.patterns) {
    offsets_.emplace_back(pattern);
    const std::size_t rows = pattern.inner() + 2 * pattern.interface;
    work_size_ = std::max(work_size_, rows + std::max(pattern.inner() + 1, entry_count(pattern)));
  }
  std::vector<int> open(layout.patterns.size(), -1);
  place_.resize(layout.stages.size());
  for (int stage = length(layout.stages) - 1; stage >= 0; --stage) {
    const int pattern = layout.stages[stage].pattern;
    if (open[pattern] < 0 || batches_[open[pattern]].count == kLanes) {
      open[pattern] = length(batches_);
      batches_.emplace_back().pattern = pattern;
      batches_.back().stages.fill(stage);
    }
    Batch& batch = batches_[open[pattern]];
    place_[stage] = open[pattern] * kLanes + batch.count;
    batch.stages[batch.count++] = stage;
  }
  condensed_ = std::vector<std::atomic<bool>>(batches_.size());
  set_threads(1);
}

void Condenser::set_threads(int threads) {
  const int entries = length(structure_.jacobian_rows) + length(structure_.hessian_rows);
  threads_ = std::max(1, std::min({threads, entries / kEntriesPerThread, length(batches_)}));
  while (length(work_) < threads_) work_.emplace_back(work_size_);
}

void Condenser::forget_pivots() {
  for (auto& programs : programs_) programs.clear();
  for (Batch& batch : batches_) batch.program = 0;
}

template <class Body>
void Condenser::for_each_batch(const Body& body) {
  const int chunks = threads_ == 1 ? 1 : std::min(length(batches_), kChunksPerThread * threads_);
  parallel_for(chunks, threads_, [&](int chunk, int worker) {
    const std::size_t end = batches_.size() * (chunk + 1) / chunks;
    for (std::size_t b = batches_.size() * chunk / chunks; b < end; ++b) {
      body(batches_[b], work_[worker].data());
    }
  });
}

void Condenser::assemble(Batch& batch, const KktValues& values, Lanes* entries) const {
  std::memset(entries, 0, sizeof(Lanes) * entry_count(layout_.patterns[batch.pattern]));
  const int jacobians = length(values.jacobian);
  for (int lane = 0; lane < kLanes; ++lane) {
    const int stage = batch.stages[lane];
    const int* slot = layout_.slots[layout_.stages[stage].slots].data();
    double* to = reinterpret_cast<double*>(entries) + lane;
    for (const Run run : layout_.runs[stage]) {
      const double* from = run.first < jacobians ? &values.jacobian[run.first]
                                                 : &values.hessian[run.first - jacobians];
#pragma GCC unroll 4
      for (int k = 0; k < run.count; ++k) to[std::ptrdiff_t{kLanes} * slot[k]] += from[k];
      slot += run.count;
    }
  }
}

// Returns the lane with the most growth.
int Condenser::factor(Batch& batch, int program, Lanes* entries) const {
  const StagePattern& pattern = layout_.patterns[batch.pattern];
  const StageProgram& chosen = programs_[batch.pattern][program];
  grow(batch.numbers, chosen.size());
  std::memcpy(batch.numbers.data(), entries, sizeof(Lanes) * pattern.couplings.size());
  const auto growth = chosen.factor(entries + pattern.couplings.size(), batch.numbers.data(),
                                    entries + entry_count(pattern));
  batch.program = program;
  batch.growth = std::ranges::max(growth);
  return static_cast<int>(std::ranges::max_element(growth) - growth.begin());
}

bool Condenser::add_program(const Batch& batch, const Lanes* entries, int lane) {
  const StagePattern& pattern = layout_.patterns[batch.pattern];
  std::vector<std::vector<SparseEntry<double>>> rows(pattern.dependents);
  const Lanes* entry = entries + pattern.couplings.size();
  for (const auto& [row, column] : pattern.block) rows[row].push_back({column, entry++->v[lane]});
  Fault fault;
  const std::vector<Pivot> pivots = markowitz_pivots(std::move(rows), kPivotThreshold, fault);
  if (length(pivots) < pattern.dependents) return false;
  programs_[batch.pattern].emplace_back(pattern, pivots);
  return true;
}

// Tries the pattern's pivot orders, and then new ones made for whichever lane does worst.
bool Condenser::choose_program(Batch& batch, const KktValues& values) {
  Lanes* entries = work_[0].data();
  assemble(batch, values, entries);
  const int known = length(programs_[batch.pattern]);
  double least = std::numeric_limits<double>::infinity();
  int best = 0;
  int worst_lane = 0;
  for (int program = 0; program < std::min(known + 2, kMostPrograms); ++program) {
    if (program >= known && !add_program(batch, entries, worst_lane)) return false;
    worst_lane = factor(batch, program, entries);
    if (batch.growth <= kStableGrowth) return true;
    if (batch.growth < least) best = program;
    least = std::min(least, batch.growth);
  }
  factor(batch, best, entries);
  return least <= kUsableGrowth;
}

void Condenser::form_schur_complement(Batch& batch, const KktValues& values,
                                      std::vector<Lanes>& work) const {
  const StagePattern& pattern = layout_.patterns[batch.pattern];
  const Offsets at = offsets_[batch.pattern];
  Lanes* numbers = batch.numbers.data();
  vectorized([&] {
    const Places inner(layout_.inner, batch.stages);
    for (int i = 0; i < pattern.dependents; ++i) {
      numbers[at.primal + i].v = inner.gather(values.primal.data(), i);
    }
    for (int i = 0; i < pattern.folded; ++i) {
      numbers[at.inverse_dual + i].v =
          -1 / inner.gather(values.dual.data(), 2 * pattern.dependents + i, structure_.variables);
    }
    numbers[at.one].v = splat4(1);
  });
  programs_[batch.pattern][batch.program].condense(numbers, work);
}

// New pivot orders are made outside the threads, so that their number changes nothing.
bool Condenser::factor_blocks(const KktValues& values) {
  for (Batch& batch : batches_) {
    if (programs_[batch.pattern].empty() && !choose_program(batch, values)) return false;
  }
  for_each_batch([&](Batch& batch, Lanes* work) {
    assemble(batch, values, work);
    factor(batch, batch.program, work);
  });
  return std::ranges::all_of(batches_, [&](Batch& batch) {
    return batch.growth <= kStableGrowth || choose_program(batch, values);
  });
}

bool Condenser::condense_next(const KktValues& values, int worker) {
  if (next_batch_ >= length(batches_)) return false;
  const int batch = next_batch_++;
  if (batch >= length(batches_)) return false;
  form_schur_complement(batches_[batch], values, work_[worker]);
  condensed_[batch].store(true, std::memory_order_release);
  return true;
}

void Condenser::condense_for(const KktValues& values, const std::function<void()>& sweep) {
  for (auto& flag : condensed_) flag.store(false, std::memory_order_relaxed);
  next_batch_ = 0;
  parallel_for(threads_, threads_, [&](int task, int worker) {
    if (task == 0) {
      sweeper_ = worker;
      sweep();
      next_batch_ = length(batches_);
    }
    while (condense_next(values, worker)) {
    }
  });
}

void Condenser::await(int stage, const KktValues& values) {
  while (!condensed_[place_[stage] / kLanes].load(std::memory_order_acquire)) {
    if (!condense_next(values, sweeper_)) std::this_thread::yield();
  }
}

bool Condenser::stable() const {
  return std::ranges::all_of(batches_, [](const Batch& b) { return b.growth <= kStableGrowth; });
}

// With no links, the interface and the forces on the exported variables are zero.
void Condenser::solve(Batch& batch, const double* right_side, const double* links,
                      Lanes* work) const {
  const StagePattern& pattern = layout_.patterns[batch.pattern];
  const Offsets at = offsets_[batch.pattern];
  const int count = pattern.inner();
  const int size = pattern.interface;
  Lanes* numbers = batch.numbers.data();
  Lanes* right = work + count + 2 * size;
  const Places inner(layout_.inner, batch.stages);
  const Places interface(layout_.interface, batch.stages);
  for (int i = 0; i < count; ++i) right[i].v = inner.gather(right_side, i);
  right[count].v = Vec4{};
  for (int i = 0; i < size; ++i) work[count + i].v = links ? interface.gather(links, i) : Vec4{};
  for (int e = 0; links && e < length(pattern.exported); ++e) {
    right[pattern.exported[e]].v += numbers[at.exported + e].v;
  }
  programs_[batch.pattern][batch.program].solve(numbers, work);
  for (int i = 0; i < size; ++i) numbers[at.forces + i].v = work[count + size + i].v;
  for (int e = 0; !links && e < length(pattern.exported); ++e) {
    numbers[at.exported + e].v = work[pattern.exported[e]].v;
  }
}

void Condenser::reduce(const double* right_side) {
  for_each_batch([&](Batch& batch, Lanes* work) {
    vectorized([&] { solve(batch, right_side, nullptr, work); });
  });
}

void Condenser::expand(const double* right_side, const double* links, double* x) {
  for_each_batch([&](Batch& batch, Lanes* work) {
    vectorized([&] {
      solve(batch, right_side, links, work);
      const Places inner(layout_.inner, batch.stages);
      const int count = layout_.patterns[batch.pattern].inner();
      for (int i = 0; i < count; ++i) inner.scatter(x, i, work[i].v);
    });
  });
}

}  // namespace dynopt::kkt
