// Lists stored end to end, filled by a counting sort.
#pragma once

#include <numeric>
#include <span>
#include <vector>

namespace dynopt::kkt {

template <class T>
class Buckets {
 public:
  Buckets() = default;

  /// `each(put)` is run twice, and calls `put(bucket, item)` for every item. Order is kept.
  template <class Each>
  Buckets(int count, const Each& each) : start_(count + 2) {
    each([&](int bucket, const T&) { ++start_[bucket + 2]; });
    std::partial_sum(start_.begin(), start_.end(), start_.begin());
    items_.resize(start_.back());
    each([&](int bucket, const T& item) { items_[start_[bucket + 1]++] = item; });
    start_.pop_back();
  }

  /// Adds an item to the list that the next `close` will end.
  void push(const T& item) { items_.push_back(item); }
  void close() { start_.push_back(static_cast<int>(items_.size())); }

  [[nodiscard]] int size() const { return static_cast<int>(start_.size()) - 1; }
  [[nodiscard]] const std::vector<T>& items() const { return items_; }
  std::span<const T> operator[](int bucket) const {
    return {items_.data() + start_[bucket], items_.data() + start_[bucket + 1]};
  }

 private:
  std::vector<int> start_ = {0};
  std::vector<T> items_;
};

/// The size of a container as an int.
template <class Range>
int length(const Range& range) {
  return static_cast<int>(range.size());
}

}  // namespace dynopt::kkt
