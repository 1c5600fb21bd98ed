#include "linalg/kkt_front.hpp"

#include <algorithm>
#include <cmath>

#include "base/simd.hpp"
#include "linalg/kkt_buckets.hpp"

namespace dynopt::kkt {
namespace {

using Pivot = FrontFactors::Pivot;

// A diagonal entry is noise if cancellation left this little of it, or if it is as small as the
// square of a rounding error.
constexpr double kCancelled = 4e-15;
constexpr double kVanished = 1e-26;
constexpr double kDoubtful = 100;  // times the noise

// The first `count` entries of a vector, with zeros after them.
Vec4 head(Vec4 v, int count) { return Vec4{0, 1, 2, 3} < splat4(count) ? v : Vec4{}; }

// Candidate rows are updated at each pivot, and the rows that are kept only once, at the end.
class Elimination {
 public:
  Elimination(Front& front, int keep, const PivotRule& rule, double* multipliers,
              std::vector<Pivot>& pivots)
      : front_(front),
        keep_(keep),
        size_(front.size),
        rule_(rule),
        multipliers_(multipliers),
        pivots_(pivots) {}

  bool run() {
    while (true) {
      take_pivots();
      if (singular_ || front_.size - 2 * keep_ <= rule_.crowd) break;
      // With no pivot at all, the delayed columns are zero but for the kept rows, which are fewer.
      singular_ = rule_.threshold < kCancelled;
      rule_.threshold *= 1e-2;
    }
    multiply<Product::kSubtractLower>(
        {front_.row(0), front_.stride}, keep_, keep_, {front_.row(front_.size), front_.stride},
        {multipliers(front_.size), front_.stride}, size_ - front_.size);
    return !singular_;
  }

  int negative = 0;
  bool doubtful = false;

 private:
  [[nodiscard]] double noise(int i) const { return kCancelled * front_.magnitudes[i] + kVanished; }
  double* multipliers(int i) {
    return multipliers_ + static_cast<std::size_t>(i - keep_) * front_.stride;
  }

  void take_pivots() {
    int candidate = front_.size;
    for (int failures = 0; failures < front_.size - keep_ && !singular_;) {
      candidate = std::min(candidate, front_.size) - 1;
      if (candidate < keep_) candidate = front_.size - 1;
      failures = try_pivot(candidate) ? 0 : failures + 1;
    }
  }

  double largest_off_diagonal(int k, int except) {
    double largest = 0;
    const double* row = front_.row(k);
    int j = 0;
    if (keep_ >= 8) {
      Vec4 most{};
      for (; j + 4 <= keep_; j += 4) most = max4(most, abs4(load4(row + j)));
      largest = largest4(most);
    }
    for (; j < k; ++j) largest = std::max(largest, j == except ? 0 : std::abs(row[j]));
    for (int i = k + 1; i < front_.size; ++i) {
      largest = std::max(largest, i == except ? 0 : std::abs(front_.row(i)[k]));
    }
    return largest;
  }

  bool try_pivot(int k) {
    const double diagonal = std::abs(front_.row(k)[k]);
    const double largest = largest_off_diagonal(k, k);
    const bool nonzero = diagonal > noise(k);
    if (!nonzero || diagonal < rule_.threshold * largest) {
      singular_ = !nonzero && largest <= kVanished;
      if (singular_) return false;
      if (try_pair(k)) return true;
      const bool lenient = front_.unknowns[k] < rule_.lenient_below;
      if (!nonzero || !lenient || diagonal < rule_.lenient * largest) return false;
    }
    doubtful |= diagonal < kDoubtful * noise(k);
    swap(k, front_.size - 1);
    eliminate_one();
    return true;
  }

  bool try_pair(int k) {
    int partner = -1;
    double coupling = 0;
    for (int i = keep_; i < front_.size; ++i) {
      if (i == k || !(std::abs(front_.at(i, k)) > coupling)) continue;
      coupling = std::abs(front_.at(i, k));
      partner = i;
    }
    if (partner < 0 || !is_stable_pair(k, partner)) return false;
    swap(std::max(k, partner), front_.size - 1);
    swap(std::min(k, partner), front_.size - 2);
    eliminate_two();
    return true;
  }

  bool is_stable_pair(int i, int j) {
    const double b = std::abs(front_.at(i, j));
    const double determinant = std::abs(front_.at(i, i) * front_.at(j, j) - b * b);
    const double a = std::abs(front_.at(i, i));
    const double c = std::abs(front_.at(j, j));
    // A nearly singular pair would lose digits in its inverse, and is never the only choice.
    if (!(determinant > 0.1 * b * b + noise(i) * (c + noise(j)) + noise(j) * a + kVanished)) {
      return false;
    }
    const double beside_i = largest_off_diagonal(i, j);
    const double beside_j = largest_off_diagonal(j, i);
    return rule_.threshold * std::max(c * beside_i + b * beside_j, b * beside_i + a * beside_j) <=
           determinant;
  }

  // Exchanges unknowns i <= j, in the rows already eliminated too.
  void swap(int i, int j) {
    if (i == j) return;
    std::swap_ranges(front_.row(i), front_.row(i) + i, front_.row(j));
    std::swap(front_.row(i)[i], front_.row(j)[j]);
    for (int k = i + 1; k < j; ++k) std::swap(front_.row(k)[i], front_.row(j)[k]);
    for (int k = j + 1; k < size_; ++k) std::swap(front_.row(k)[i], front_.row(k)[j]);
    std::swap(front_.unknowns[i], front_.unknowns[j]);
    std::swap(front_.magnitudes[i], front_.magnitudes[j]);
  }

  void eliminate_one() {
    const int k = --front_.size;
    const double* row = front_.row(k);
    const double inverse = 1 / row[k];
    double* scaled = multipliers(k);
    double* magnitudes = front_.magnitudes.data();
    for (int j = 0; j < k; j += 4) {
      const Vec4 entries = load4(row + j);
      store4(scaled + j, entries * inverse);
      store4(magnitudes + j, load4(magnitudes + j) + abs4(entries * entries * inverse));
    }
    for (int i = k - 1; i >= keep_; --i) {
      double* target = front_.row(i);
      const double factor = row[i];
      for (int j = 0; j <= i; j += 4) {
        store4(target + j, load4(target + j) - factor * load4(scaled + j));
      }
    }
    negative += inverse < 0;
    pivots_.push_back({inverse, 0, 0});
  }

  void eliminate_two() {
    const int k = front_.size -= 2;
    const double* first = front_.row(k);
    const double* second = front_.row(k + 1);
    const double determinant = first[k] * second[k + 1] - second[k] * second[k];
    const double a = second[k + 1] / determinant;
    const double b = -second[k] / determinant;
    const double c = first[k] / determinant;
    double* scaled_first = multipliers(k);
    double* scaled_second = multipliers(k + 1);
    double* magnitudes = front_.magnitudes.data();
    for (int j = 0; j < k; j += 4) {
      const Vec4 p = load4(first + j);
      const Vec4 q = load4(second + j);
      store4(scaled_first + j, a * p + b * q);
      store4(scaled_second + j, b * p + c * q);
      store4(magnitudes + j,
             load4(magnitudes + j) + abs4(a * p * p) + abs4(2 * b * p * q) + abs4(c * q * q));
    }
    for (int i = k - 1; i >= keep_; --i) {
      double* target = front_.row(i);
      const double p = first[i];
      const double q = second[i];
      for (int j = 0; j <= i; j += 4) {
        store4(target + j,
               load4(target + j) - p * load4(scaled_first + j) - q * load4(scaled_second + j));
      }
    }
    negative += determinant < 0 ? 1 : 2 * (a < 0);
    pivots_.push_back({c, b, -1});
    pivots_.push_back({a, b, 1});
  }

  Front& front_;
  int keep_, size_;
  PivotRule rule_;
  double* multipliers_;
  std::vector<Pivot>& pivots_;
  bool singular_ = false;
};

}  // namespace

void Front::reset(int new_size) {
  size = new_size;
  stride = padded(size);
  const std::size_t count = static_cast<std::size_t>(size) * stride;
  grow(values, count);
  grow(unknowns, stride);
  grow(magnitudes, stride);
  std::fill_n(values.begin(), count, 0.0);
}

void FrontFactors::clear() {
  steps_.clear();
  unknowns_.clear();
  pivots_.clear();
  rows_used_ = 0;
  negative_ = 0;
  doubtful_ = false;
}

bool FrontFactors::eliminate(Front& front, int keep, const PivotRule& rule) {
  const int size = front.size;
  const std::size_t room = static_cast<std::size_t>(size - keep) * front.stride;
  grow(scratch_, room + front.stride);
  grow(rows_, rows_used_ + room);
  return vectorized([&] {
    const int first_pivot = length(pivots_);
    Elimination elimination(front, keep, rule, scratch_.data(), pivots_);
    const bool regular = elimination.run();
    negative_ += elimination.negative;
    doubtful_ |= elimination.doubtful;
    steps_.push_back({rows_used_, unknowns_.size(), first_pivot, size, front.size});
    record(front, size);
    return regular;
  });
}

void FrontFactors::record(Front& front, int size) {
  if (front.size == size) return;
  unknowns_.insert(unknowns_.end(), front.unknowns.begin(), front.unknowns.begin() + size);
  const Pivot* pivot = pivots_.data() + steps_.back().pivots;
  double* to = rows_.data() + rows_used_;
  for (int k = size - 1; k >= front.size; --k, ++pivot) {
    const int count = k - (pivot->partner < 0);
    for (int j = 0; j < k; j += 4) store4(to + j, head(load4(front.row(k) + j), count - j));
    to += padded(k);
  }
  rows_used_ = to - rows_.data();
}

void FrontFactors::forward(int step_index, double* x) {
  const Step& step = steps_[step_index];
  if (step.remaining == step.size) return;
  vectorized([&] {
    const int* unknowns = unknowns_.data() + step.unknowns;
    const double* row = rows_.data() + step.rows;
    const Pivot* pivot = pivots_.data() + step.pivots;
    double* change = scratch_.data();
    for (int j = 0; j < step.size; j += 4) store4(change + j, Vec4{});
    for (int k = step.size - 1; k >= step.remaining; --k, ++pivot) {
      const int other = k + pivot->partner;
      const double factor = pivot->diagonal * (x[unknowns[k]] + change[k]) +
                            pivot->coupling * (x[unknowns[other]] + change[other]);
      for (int j = 0; j < k; j += 4)
        store4(change + j, load4(change + j) - factor * load4(row + j));
      row += padded(k);
    }
    for (int j = 0; j < step.size; ++j) x[unknowns[j]] += change[j];
  });
}

void FrontFactors::backward(int step_index, double* x) {
  const Step& step = steps_[step_index];
  if (step.remaining == step.size) return;
  vectorized([&] {
    const int* unknowns = unknowns_.data() + step.unknowns;
    const bool last = step_index + 1 == length(steps_);
    const double* row = rows_.data() + (last ? rows_used_ : steps_[step_index + 1].rows);
    const Pivot* pivots = pivots_.data() + step.pivots;
    double* local = scratch_.data();
    for (int j = 0; j < step.size; ++j) local[j] = x[unknowns[j]];
    // Wide loads of values just stored one by one would stall, so short rows go by scalars.
    const auto reduced = [&](int k) {
      row -= padded(k);
      double value = local[k];
      int j = 0;
      if (k >= 16) {
        Vec4 sums{};
        for (; j + 8 <= k; j += 4) sums += load4(row + j) * load4(local + j);
        value -= sum4(sums);
      }
      for (; j < k; ++j) value -= row[j] * local[j];
      return value;
    };
    for (int k = step.remaining; k < step.size; ++k) {
      const Pivot& pivot = pivots[step.size - 1 - k];
      const double value = reduced(k);
      x[unknowns[k]] = local[k] = pivot.diagonal * value;
      if (pivot.partner == 0) continue;
      const double next = reduced(++k);
      x[unknowns[k - 1]] = local[k - 1] += pivot.coupling * next;
      x[unknowns[k]] = local[k] =
          pivot.coupling * value + pivots[step.size - 1 - k].diagonal * next;
    }
  });
}

}  // namespace dynopt::kkt
