#include "linalg/markowitz.hpp"

#include <algorithm>
#include <cstdint>
#include <limits>
#include <utility>

#include "linalg/scalar.hpp"

namespace dynopt {
namespace {

constexpr int kLinesSearched = 4;  // Zlatev: a longer search hardly lessens the fill

/// Rows or columns in doubly linked lists, one list for each number of entries.
class CountLists {
 public:
  explicit CountLists(int size) : head_(size + 1, -1), next_(size), previous_(size), count_(size) {}

  void insert(int line, int count) {
    count_[line] = count;
    previous_[line] = -1;
    next_[line] = head_[count];
    if (head_[count] >= 0) previous_[head_[count]] = line;
    head_[count] = line;
  }
  void remove(int line) {
    (previous_[line] < 0 ? head_[count_[line]] : next_[previous_[line]]) = next_[line];
    if (next_[line] >= 0) previous_[next_[line]] = previous_[line];
  }
  void change(int line, int by) {
    remove(line);
    insert(line, count_[line] + by);
  }
  [[nodiscard]] int first(int count) const { return head_[count]; }
  [[nodiscard]] int next(int line) const { return next_[line]; }
  [[nodiscard]] int count(int line) const { return count_[line]; }

 private:
  std::vector<int> head_, next_, previous_, count_;
};

template <class T>
class Elimination {
 public:
  Elimination(std::vector<std::vector<SparseEntry<T>>> rows, double threshold)
      : size_(static_cast<int>(rows.size())),
        threshold_(threshold),
        rows_(std::move(rows)),
        users_(size_),
        lower_(size_),
        largest_(size_),
        place_(size_, -1),
        row_lists_(size_),
        column_lists_(size_) {
    for (int row = 0; row < size_; ++row) {
      for (const auto& entry : rows_[row]) users_[entry.column].push_back(row);
      enlist(row);
    }
    for (int column = 0; column < size_; ++column) {
      column_lists_.insert(column, static_cast<int>(users_[column].size()));
    }
  }

  std::vector<Pivot> run(Fault& fault) {
    std::vector<Pivot> pivots;
    pivots.reserve(size_);
    for (int step = 0; step < size_; ++step) {
      const Candidate best = search();
      if (best.row < 0) {
        fault = {remaining(row_lists_), remaining(column_lists_)};
        break;
      }
      pivots.push_back(eliminate(best.row, best.column));
    }
    return pivots;
  }

 private:
  struct Candidate {
    int row = -1, column = -1;
    std::int64_t fill = std::numeric_limits<std::int64_t>::max();
    double ratio = 0;
  };

  void enlist(int row) {
    double largest = 0;
    for (const auto& entry : rows_[row]) largest = std::max(largest, magnitude(entry.value));
    largest_[row] = largest;
    row_lists_.insert(row, static_cast<int>(rows_[row].size()));
  }

  [[nodiscard]] int remaining(const CountLists& lists) const {
    int count = 0;
    while (lists.first(count) < 0) ++count;
    return lists.first(count);
  }

  auto find(int row, int column) {
    return std::ranges::find(rows_[row], column, &SparseEntry<T>::column);
  }

  void consider(int row, const SparseEntry<T>& entry, Candidate& best) const {
    const double ratio = magnitude(entry.value) / largest_[row];
    if (!(ratio >= threshold_)) return;
    const auto fill = static_cast<std::int64_t>(row_lists_.count(row) - 1) *
                      (column_lists_.count(entry.column) - 1);
    if (fill < best.fill || (fill == best.fill && ratio > best.ratio)) {
      best = {row, entry.column, fill, ratio};
    }
  }

  Candidate search() {
    Candidate best;
    int searched = 0;
    for (int count = 1; count <= size_; ++count) {
      const auto least = static_cast<std::int64_t>(count - 1) * (count - 1);
      const auto enough = [&] {
        return best.row >= 0 && (best.fill <= least || ++searched >= kLinesSearched);
      };
      for (int row = row_lists_.first(count); row >= 0; row = row_lists_.next(row)) {
        for (const auto& entry : rows_[row]) consider(row, entry, best);
        if (enough()) return best;
      }
      for (int column = column_lists_.first(count); column >= 0;
           column = column_lists_.next(column)) {
        std::erase_if(users_[column], [&](int row) { return rows_[row].empty(); });
        for (const int row : users_[column]) consider(row, *find(row, column), best);
        if (enough()) return best;
      }
    }
    return best;
  }

  T extract(int row, int column) {
    row_lists_.remove(row);
    const auto entry = find(row, column);
    const T value = entry->value;
    *entry = rows_[row].back();
    rows_[row].pop_back();
    return value;
  }

  Pivot eliminate(int row, int column) {
    const T inverse = reciprocal(extract(row, column));
    const auto pivot_row = std::exchange(rows_[row], {});
    Pivot pivot{row, column, std::move(lower_[row]), {}};
    column_lists_.remove(column);
    for (const auto& entry : pivot_row) {
      pivot.upper.push_back(entry.column);
      column_lists_.change(entry.column, -1);
    }
    for (const int other : users_[column]) {
      if (rows_[other].empty()) continue;  // an earlier pivot row
      lower_[other].push_back(column);
      subtract(other, times(extract(other, column), inverse), pivot_row);
      enlist(other);
    }
    return pivot;
  }

  void subtract(int row, T multiplier, const std::vector<SparseEntry<T>>& pivot_row) {
    auto& entries = rows_[row];
    for (int k = 0; k < static_cast<int>(entries.size()); ++k) place_[entries[k].column] = k;
    for (const auto& [column, value] : pivot_row) {
      const T term = times(multiplier, value);
      if (place_[column] < 0) {
        entries.push_back({column, -term});
        users_[column].push_back(row);
        column_lists_.change(column, 1);
        continue;
      }
      T& target = entries[place_[column]].value;
      target -= term;
      if (magnitude(target) <= kCancellation * magnitude(term)) target = 0;
    }
    for (const auto& entry : entries) place_[entry.column] = -1;
  }

  int size_;
  double threshold_;
  std::vector<std::vector<SparseEntry<T>>> rows_;
  std::vector<std::vector<int>> users_, lower_;  // rows of each column; columns gone from each row
  std::vector<double> largest_;
  std::vector<int> place_;
  CountLists row_lists_, column_lists_;
};

}  // namespace

template <class T>
std::vector<Pivot> markowitz_pivots(std::vector<std::vector<SparseEntry<T>>> rows, double threshold,
                                    Fault& fault) {
  return Elimination<T>(std::move(rows), threshold).run(fault);
}

template std::vector<Pivot> markowitz_pivots(std::vector<std::vector<SparseEntry<double>>>, double,
                                             Fault&);
template std::vector<Pivot> markowitz_pivots(
    std::vector<std::vector<SparseEntry<std::complex<double>>>>, double, Fault&);

}  // namespace dynopt
