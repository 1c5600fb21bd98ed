#include "qp/sparse_view.hpp"

#include <algorithm>
#include <numeric>
#include <stdexcept>

#include "base/simd.hpp"

namespace dynopt::qp {

SparseView::SparseView(Index height, Index width, std::span<const int> rows,
                       std::span<const int> columns, std::span<const int> sources)
    : width_(width), starts_(std::max<Index>(height, 0) + 1), entries_(rows.size()) {
  for (std::size_t k = 0; k < rows.size(); ++k) {
    if (rows[k] < 0 || rows[k] >= height || columns[k] < 0 || columns[k] >= width ||
        sources[k] < 0) {
      throw std::invalid_argument("an entry lies outside the matrix");
    }
    ++starts_[rows[k]];
    values_needed_ = std::max(values_needed_, Index{sources[k]} + 1);
  }
  std::partial_sum(starts_.begin(), starts_.end(), starts_.begin());
  for (std::size_t k = rows.size(); k-- > 0;)
    entries_[--starts_[rows[k]]] = {columns[k], sources[k]};
}

void SparseView::multiply(const double* values, const double* dense, Index count,
                          double* out) const {
  vectorized([=, this] {
    for (Index i = 0; i < height(); ++i) {
      const std::span row(entries_.data() + starts_[i], entries_.data() + starts_[i + 1]);
      Index j = 0;
      for (; j + 4 <= count; j += 4) {
        Vec4 sum = {};
        for (const auto [column, source] : row) {
          sum += values[source] * load4(dense + column * count + j);
        }
        store4(out + i * count + j, sum);
      }
      for (; j < count; ++j) {
        double sum = 0;
        for (const auto [column, source] : row) sum += values[source] * dense[column * count + j];
        out[i * count + j] = sum;
      }
    }
  });
}

}  // namespace dynopt::qp
