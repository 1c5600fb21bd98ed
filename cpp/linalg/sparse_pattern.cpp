#include "linalg/sparse_pattern.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>
#include <utility>

namespace dynopt {
namespace {

/// `order`, stably sorted by keys in [0, range).
std::vector<int> counting_sort(const std::vector<int>& order, std::span<const int> keys,
                               int range) {
  std::vector<int> next(range + 1), sorted(order.size());
  for (const int key : keys) {
    if (key < 0 || key >= range) throw std::invalid_argument("a sparse index is out of range");
    ++next[key + 1];
  }
  std::partial_sum(next.begin(), next.end(), next.begin());
  for (const int entry : order) sorted[next[keys[entry]]++] = entry;
  return sorted;
}

/// The row matched to each column, or -1, by augmenting paths. The search is breadth first, so
/// that it does not wander through the finished blocks of a long triangular matrix.
std::vector<int> maximum_matching(const SparsePattern& a, Fault& fault) {
  const int n = a.rows();
  std::vector<int> owner(n, -1), owned(n, -1), visited(n, -1), reached_from(n), queue;
  const auto find_vacant = [&](int root) {
    queue.assign(1, root);
    for (std::size_t next = 0; next < queue.size(); ++next) {
      const int row = queue[next];
      for (int k = a.start[row]; k < a.start[row + 1]; ++k) {
        const int column = a.column[k];
        if (std::exchange(visited[column], root) == root) continue;
        reached_from[column] = row;
        if (owner[column] < 0) return column;
        queue.push_back(owner[column]);
      }
    }
    return -1;
  };
  for (int root = 0; root < n; ++root) {
    int column = find_vacant(root);
    if (column < 0 && fault.row < 0) fault.row = root;
    while (column >= 0) {
      owner[column] = reached_from[column];
      column = std::exchange(owned[owner[column]], column);
    }
  }
  return owner;
}

/// Strong components of the graph row -> owner of a column, dependencies first (Tarjan, SIAM J.
/// Comput. 1, 1972).
std::vector<int> strong_components(const SparsePattern& a, const std::vector<int>& owner) {
  const int n = a.rows();
  std::vector<int> block(n, -1), number(n, -1), low(n), next(a.start), path, open;
  int numbered = 0, blocks = 0;
  const auto enter = [&](int row) {
    number[row] = low[row] = numbered++;
    path.push_back(row);
    open.push_back(row);
  };
  for (int root = 0; root < n; ++root) {
    if (number[root] < 0) enter(root);
    while (!path.empty()) {
      const int row = path.back();
      if (next[row] < a.start[row + 1]) {
        const int other = owner[a.column[next[row]++]];
        if (number[other] < 0) {
          enter(other);
        } else if (block[other] < 0) {
          low[row] = std::min(low[row], number[other]);
        }
        continue;
      }
      path.pop_back();
      if (!path.empty()) low[path.back()] = std::min(low[path.back()], low[row]);
      if (low[row] < number[row]) continue;
      for (; block[row] < 0; open.pop_back()) block[open.back()] = blocks;
      ++blocks;
    }
  }
  return block;
}

}  // namespace

SparsePattern::SparsePattern(int row_count, int column_count, std::span<const int> entry_rows,
                             std::span<const int> entry_columns) {
  if (row_count < 0 || column_count < 0 || entry_rows.size() != entry_columns.size()) {
    throw std::invalid_argument("the sizes of a sparse pattern do not agree");
  }
  std::vector<int> order(entry_rows.size());
  std::iota(order.begin(), order.end(), 0);
  order = counting_sort(counting_sort(order, entry_columns, column_count), entry_rows, row_count);
  start.assign(row_count + 1, 0);
  slot.resize(order.size());
  column.reserve(order.size());
  for (const int entry : order) {
    int& length = start[entry_rows[entry] + 1];
    if (length == 0 || column.back() != entry_columns[entry]) {
      column.push_back(entry_columns[entry]);
      ++length;
    }
    slot[entry] = static_cast<int>(column.size()) - 1;
  }
  std::partial_sum(start.begin(), start.end(), start.begin());
}

void SparsePattern::multiply(std::span<const double> values, std::span<const double> x,
                             std::span<double> y) const {
  for (int row = 0; row < rows(); ++row) {
    double sum = 0;
    for (int k = start[row]; k < start[row + 1]; ++k) sum += values[k] * x[column[k]];
    y[row] = sum;
  }
}

BlockTriangularForm::BlockTriangularForm(const SparsePattern& square) {
  const std::vector<int> owner = maximum_matching(square, fault);
  if (fault.row >= 0) {
    fault.column = static_cast<int>(std::ranges::find(owner, -1) - owner.begin());
    return;
  }
  row_block = strong_components(square, owner);
  for (const int row : owner) column_block.push_back(row_block[row]);
}

}  // namespace dynopt
