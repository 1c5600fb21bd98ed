#include "linalg/kkt_steps.hpp"

#include <algorithm>
#include <utility>

#include "linalg/kkt_buckets.hpp"

namespace dynopt::kkt {
namespace {

// The numbers of a long list do not fit in the cache, and it reads them out of order.
constexpr std::size_t kLongList = 16384;  // terms
constexpr std::ptrdiff_t kTermsAhead = 48, kStepsAhead = 10;

template <class T>
const T& ahead(const T* item, std::ptrdiff_t distance, const T* last) {
  return item[std::min(distance, last - item)];
}

template <int Width, bool Prefetch>
void run_steps(const StepList& list, const Lanes* numbers, Lanes* work) {
  vectorized([&list, numbers, work] {
    const Term* term = list.terms.data();
    const Lanes* const factors = numbers;
    Lanes* const rows = work;
    const Term* const last_term = Prefetch ? &list.terms.back() : nullptr;
    const Step* const last_step = Prefetch ? &list.steps.back() : nullptr;
    for (const Step& listed : list.steps) {
      if constexpr (Prefetch)
        __builtin_prefetch(factors + ahead(&listed, kStepsAhead, last_step).scale);
      const Step step = listed;
      Vec4 sums[Width];
      const Lanes* start = rows + std::ptrdiff_t{step.start} * Width;
      for (int w = 0; w < Width; ++w) sums[w] = start[w].v;
      for (const Term* end = term + step.terms; term != end; ++term) {
        if constexpr (Prefetch)
          __builtin_prefetch(factors + ahead(term, kTermsAhead, last_term).number);
        const Vec4 factor = factors[term->number].v;
        const Lanes* source = rows + std::ptrdiff_t{term->source} * Width;
        for (int w = 0; w < Width; ++w) sums[w] -= factor * source[w].v;
      }
      const Vec4 scale = factors[step.scale].v;
      Lanes* target = rows + std::ptrdiff_t{step.target} * Width;
      for (int w = 0; w < Width; ++w) target[w].v = sums[w] * scale;
    }
  });
}

template <bool Prefetch>
constexpr decltype(&run_steps<1, false>) kKernels[StepList::kWidest] = {
    run_steps<1, Prefetch>, run_steps<2, Prefetch>, run_steps<3, Prefetch>, run_steps<4, Prefetch>,
    run_steps<5, Prefetch>, run_steps<6, Prefetch>, run_steps<7, Prefetch>, run_steps<8, Prefetch>};

// Every value that is not zero, under a number of its own. Value 0 is zero and the inputs follow.
// The operands of a computed value are its start, with the scale for a number, and then its terms.
struct Values {
  Values(const StepList& list, std::span<const int> inputs) : in_row(list.rows) {
    operands.close();
    for (const int row : inputs) {
      in_row[row] = operands.size();
      operands.close();
    }
    given = operands.size();
    const Term* next = list.terms.data();
    for (const Step step : list.steps) {
      const std::span<const Term> terms(std::exchange(next, next + step.terms), step.terms);
      bool nonzero = in_row[step.start] != 0;
      for (const Term term : terms) nonzero |= in_row[term.source] != 0;
      if (nonzero) {
        operands.push({step.scale, in_row[step.start]});
        for (const Term term : terms) {
          if (in_row[term.source] != 0) operands.push({term.number, in_row[term.source]});
        }
        operands.close();
      }
      in_row[step.target] = nonzero ? operands.size() - 1 : 0;
    }
  }

  Buckets<Term> operands;
  std::vector<int> in_row;  // at the end
  int given;
};

// The computed values that the outputs need, each after its operands. Counts their uses.
std::vector<int> depth_first(const Values& values, std::span<const int> outputs,
                             std::vector<int>& uses) {
  std::vector<int> order;
  std::vector<std::pair<int, int>> path;  // a value, and how many of its operands are done
  const auto visit = [&](int value) {
    if (uses[value]++ == 0 && value >= values.given) path.emplace_back(value, 0);
  };
  for (const int output : outputs) {
    visit(values.in_row[output]);
    while (!path.empty()) {
      const int value = path.back().first;
      const int operand = path.back().second++;
      if (operand < length(values.operands[value])) {
        visit(values.operands[value][operand].source);
      } else {
        order.push_back(value);
        path.pop_back();
      }
    }
  }
  return order;
}

}  // namespace

void StepList::run(const Lanes* numbers, Lanes* work, int width) const {
  (terms.size() < kLongList ? kKernels<false> : kKernels<true>)[width - 1](*this, numbers, work);
}

StepList StepList::restricted(std::span<const int> inputs, std::span<int> outputs) const {
  const Values values(*this, inputs);
  std::vector<int> uses(values.operands.size()), row_of(uses.size()), free_rows;
  const std::vector<int> order = depth_first(values, outputs, uses);
  std::iota(row_of.begin(), row_of.begin() + values.given, 0);
  StepList list;
  list.rows = values.given;
  list.steps.reserve(order.size());
  list.terms.reserve(values.operands.items().size());
  const auto read = [&](int value) {
    if (--uses[value] == 0 && value >= values.given) free_rows.push_back(row_of[value]);
    return row_of[value];
  };
  for (const int value : order) {
    const std::span<const Term> operands = values.operands[value];
    const int start = read(operands[0].source);
    for (const Term term : operands.subspan(1))
      list.terms.push_back({term.number, read(term.source)});
    if (free_rows.empty()) free_rows.push_back(list.rows++);
    row_of[value] = free_rows.back();
    free_rows.pop_back();
    list.steps.push_back({row_of[value], start, operands[0].number, length(operands) - 1});
  }
  for (int& output : outputs) output = row_of[values.in_row[output]];
  return list;
}

}  // namespace dynopt::kkt
