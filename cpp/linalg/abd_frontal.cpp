#include "linalg/abd_frontal.hpp"

#include <algorithm>
#include <limits>

#include "linalg/panel.hpp"
#include "linalg/scalar.hpp"

namespace dynopt::abd {
namespace {

/// Decaying modes would otherwise end as subnormal numbers, which are slow.
constexpr double kNegligible = 1e-150;

double largest_entry(const double* row, int stride) {
  Vec4 largest = splat4(0);
  for (int j = 0; j < stride; j += 4) {
    const Vec4 value = load4(row + j), size = value > -value ? value : -value;
    largest = largest > size ? largest : size;
  }
  return std::max(std::max(largest[0], largest[2]), std::max(largest[1], largest[3]));
}

/// Applies the pivots of the four columns at `strip` to the `width` - 4 columns after them.
void follow_strip(double* strip, int stride, int width, std::span<const int> rows,
                  std::span<const double> inverse) {
  const int count = static_cast<int>(inverse.size());
  const double* pivot_row[4];
  for (int k = 0; k < count; ++k) {
    double* const row = strip + rows[k] * stride;
    for (int c = 4; c < width; c += 4) {
      Vec4 value = load4(row + c);
      for (int m = 0; m < k; ++m) value -= row[m] * load4(pivot_row[m] + c);
      store4(row + c, value * inverse[k]);
    }
    pivot_row[k] = row;
  }
  for (int k = count; k < 4; ++k) pivot_row[k] = strip + rows[0] * stride;
  const auto used = Vec4{0, 1, 2, 3} < splat4(count);
  for (const int i : rows.subspan(count)) {
    double* const row = strip + i * stride;
    const Vec4 a = used ? load4(row) : splat4(0);
    if (a[0] == 0 && a[1] == 0 && a[2] == 0 && a[3] == 0) continue;
    for (int c = 4; c < width; c += 4) {
      Vec4 value = load4(row + c);
      for (int k = 0; k < 4; ++k) value -= a[k] * load4(pivot_row[k] + c);
      store4(row + c, value);
    }
  }
}

/// sum - a'x.
template <class X>
X minus_dot(X sum, const double* a, const X* x, int size) {
  int j = 0;
  if constexpr (std::is_same_v<X, double>) {
    if (size >= 12) {
      Vec4 part = splat4(0);
      for (; j + 4 <= size; j += 4) part += load4(a + j) * load4(x + j);
      sum -= sum4(part);
    }
  }
  for (; j < size; ++j) sum -= times(a[j], x[j]);
  return sum;
}

/// x -= a * known.
template <class X>
void subtract_multiple(X* x, const double* a, const X& factor, int size) {
  // NOLINTNEXTLINE(performance-unnecessary-copy-initialization): a copy stays in registers
  const X known = factor;
  for (int j = 0; j < size; ++j) x[j] -= times(a[j], known);
}

}  // namespace

FrontalLu::FrontalLu(const StagedMatrix& matrix, const Basis& basis) {
  std::vector<int> last_use(matrix.columns(), -1), open, place(matrix.columns(), -1);
  for (const Entry& entry : matrix.entries) {
    if (!basis.rows[entry.row]) continue;
    last_use[entry.column] = std::max(last_use[entry.column], matrix.row_stage[entry.row]);
  }
  placements_.reserve(matrix.entries.size());
  columns_.reserve(matrix.rows());
  stages_.reserve(matrix.stages + 1);
  stages_.push_back({});
  for (int index = 0; index < matrix.stages && square_; ++index) {
    add_stage(matrix, basis, index, last_use, open, place);
  }
  square_ = square_ && stages_.back().inherited == 0;
  if (!square_) return;
  for (int position = 0; position < static_cast<int>(columns_.size()); ++position) {
    place[columns_[position]] = position;
  }
  for (int& column : open_position_) column = place[column];
  order_.resize(rows_.size());
  row_factor_.resize(rows_.size());
  fronts_.resize(stages_.back().first_value / 4);
  weight_.resize(largest_);
}

/// Completes the last record of `stages_` and starts the next. `open` holds the columns that the
/// last stage passed on, and `place` is not negative for those.
void FrontalLu::add_stage(const StagedMatrix& matrix, const Basis& basis, int index,
                          std::span<const int> last_use, std::vector<int>& open,
                          std::vector<int>& place) {
  Stage& stage = stages_.back();
  const auto for_each_entry = [&](auto&& visit) {
    for (int i = stage.inherited; i < stage.height; ++i) {
      for (const int k : matrix.row_entries[rows_[stage.first_row + i]]) {
        if (basis.columns[matrix.entries[k].column]) visit(i, matrix.entries[k]);
      }
    }
  };
  rows_.resize(rows_.size() + stage.inherited, -1);
  for (const int row : matrix.stage_rows[index]) {
    if (basis.rows[row]) rows_.push_back(row);
  }
  stage.height = static_cast<int>(rows_.size()) - stage.first_row;

  const int passed_on = static_cast<int>(open.size());
  for_each_entry([&](int, const Entry& entry) {
    if (place[entry.column] >= 0) return;
    place[entry.column] = 0;
    open.push_back(entry.column);
  });
  stage.width = static_cast<int>(open.size());
  const auto finished = [&](int column) { return last_use[column] == index; };
  const int added = stage.width - passed_on;
  int next = 0;
  for (int j = 0; j < stage.width; ++j) {
    const int column = open[j < added ? passed_on + j : j - added];  // the local columns first
    if (!finished(column)) continue;
    place[column] = next++;
    columns_.push_back(column);
  }
  stage.pivots = next;
  for (const int column : open) {
    if (finished(column)) continue;
    place[column] = next++;
    open_position_.push_back(column);
  }
  for (int j = 0; j < passed_on; ++j) carry_.push_back(place[open[j]]);
  std::erase_if(open, finished);

  const std::size_t size = dense_size(stage.height, stage.stride());
  for_each_entry([&](int i, const Entry& entry) {
    placements_.push_back({entry.source, i * stage.stride() + place[entry.column]});
  });
  largest_ = std::max({largest_, stage.height, stage.width});
  square_ = stage.pivots <= stage.height;
  stages_.push_back({.inherited = stage.height - stage.pivots,
                     .height = 0,
                     .pivots = 0,
                     .width = 0,
                     .first_pivot = static_cast<int>(columns_.size()),
                     .first_row = static_cast<int>(rows_.size()),
                     .first_open = static_cast<int>(open_position_.size()),
                     .first_entry = static_cast<int>(placements_.size()),
                     .first_value = stage.first_value + size});
}

double FrontalLu::factor(std::span<const double> values) {
  if (!square_) return 0;
  return vectorized([&] {
    double smallest = 1;
    for (std::size_t index = 0; index + 1 < stages_.size() && smallest > 0; ++index) {
      assemble(index, values.data());
      smallest = std::min(smallest, eliminate(stages_[index]));
    }
    return smallest;
  });
}

void FrontalLu::assemble(std::size_t index, const double* values) {
  const Stage &stage = stages_[index], &next = stages_[index + 1];
  double* const front = front_values() + stage.first_value;
  std::fill(front, front_values() + next.first_value, 0.0);
  for (int k = stage.first_entry; k < next.first_entry; ++k) {
    front[placements_[k].offset] += values[placements_[k].source];
  }
  if (index == 0) return;
  const Stage& last = stages_[index - 1];
  const int* const carry = carry_.data() + last.first_open;
  for (int i = 0; i < stage.inherited; ++i) {
    const int at = last.first_row + last.pivots + i, count = last.width - last.pivots;
    const double* const from =
        front_values() + last.first_value + order_[at] * last.stride() + last.pivots;
    double largest = std::numeric_limits<double>::min();
    for (int j = 0; j < count; ++j) largest = std::max(largest, std::abs(from[j]));
    const double scale = row_factor_[at] = 1 / largest;
    for (int j = 0; j < count; ++j) {
      const double value = from[j] * scale;
      front[i * stage.stride() + carry[j]] = std::abs(value) < kNegligible ? 0.0 : value;
    }
  }
}

/// Crout's form, in which an eliminated column stays as it is, so that rows change by whole
/// vectors. Pivots are found in strips of four columns; the rest of the front follows each strip.
double FrontalLu::eliminate(const Stage& stage) {
  const int height = stage.height, stride = stage.stride();
  double* const front = front_values() + stage.first_value;
  int* const order = order_.data() + stage.first_row;
  double* const inverse = row_factor_.data() + stage.first_row;
  double* const weight = weight_.data();
  for (int i = 0; i < height; ++i) {
    order[i] = i;
    weight[i] = i < stage.inherited ? 1 : 1 / largest_entry(front + i * stride, stride);
  }
  double smallest = 1;
  for (int start = 0; start < stage.pivots; start += 4) {
    const int count = std::min(4, stage.pivots - start);
    const auto row = [&](int i) { return front + order[i] * stride + start; };
    for (int k = 0; k < count; ++k) {
      const int j = start + k;
      int best = j;
      double best_score = 0;
      for (int i = j; i < height; ++i) {
        const double score = std::abs(row(i)[k]) * weight[order[i]];
        if (score > best_score) {
          best_score = score;
          best = i;
        }
      }
      std::swap(order[j], order[best]);
      inverse[j] = 1 / row(j)[k];
      if (best_score == 0 || !std::isfinite(inverse[j] * row(j)[k])) return 0;
      smallest = std::min(smallest, best_score);

      const auto beyond = Vec4{0, 1, 2, 3} > splat4(k);
      const Vec4 head = load4(row(j)), scaled = beyond ? head * inverse[j] : splat4(0);
      store4(row(j), beyond ? scaled : head);
      for (int i = j + 1; i < height; ++i) {
        double* const other = row(i);
        store4(other, load4(other) - other[k] * scaled);
      }
    }
    if (start + 4 < stride) {
      follow_strip(front + start, stride, stride - start, {order + start, order + height},
                   {inverse + start, inverse + start + count});
    }
  }
  return smallest;
}

// `x` has a place for each pivot, and room to spare. A stage hands its left-over rows to the next
// in the places after its own pivots.
template <class X, class Read, class Write>
void FrontalLu::substitute(X* x, Read read, Write write) const {
  X* const local = x + columns_.size() + largest_;
  const std::span stages(stages_.data(), stages_.size() - 1);
  for (const Stage& stage : stages) {
    const double* const front = front_values() + stage.first_value;
    const int* const order = order_.data() + stage.first_row;
    X* const y = x + stage.first_pivot;
    for (int i = 0; i < stage.height; ++i) {
      local[i] = i < stage.inherited ? y[i] : read(rows_[stage.first_row + i]);
    }
    for (int i = 0; i < stage.height; ++i) {
      const double* const row = front + order[i] * stage.stride();
      y[i] = times(row_factor_[stage.first_row + i],
                   minus_dot(local[order[i]], row, y, std::min(i, stage.pivots)));
    }
  }
  for (auto stage = stages.rbegin(); stage != stages.rend(); ++stage) {
    const double* const front = front_values() + stage->first_value;
    const int pivots = stage->pivots, width = stage->width;
    X* const y = x + stage->first_pivot;
    for (int j = pivots; j < width; ++j)
      local[j] = x[open_position_[stage->first_open + j - pivots]];
    for (int i = pivots - 1; i >= 0; --i) {
      const double* const row = front + order_[stage->first_row + i] * stage->stride();
      // The newest unknown comes last, so that the rest need not wait for it.
      X sum = minus_dot(y[i], row + i + 2, local + i + 2, width - i - 2);
      if (i + 1 < width) sum -= times(row[i + 1], local[i + 1]);
      y[i] = local[i] = sum;
      write(columns_[stage->first_pivot + i], sum);
    }
  }
}

template <class X, class Read, class Write>
void FrontalLu::substitute_transposed(X* x, Read read, Write write) const {
  X* const local = x + columns_.size() + largest_;
  const std::span stages(stages_.data(), stages_.size() - 1);
  for (std::size_t j = 0; j < columns_.size(); ++j) x[j] = read(columns_[j]);
  for (const Stage& stage : stages) {
    const double* const front = front_values() + stage.first_value;
    const int* const open = open_position_.data() + stage.first_open;
    const int pivots = stage.pivots, width = stage.width;
    X* const y = x + stage.first_pivot;
    for (int j = 0; j < width; ++j) local[j] = j < pivots ? y[j] : x[open[j - pivots]];
    for (int i = 0; i < pivots; ++i) {
      const double* const row = front + order_[stage.first_row + i] * stage.stride();
      y[i] = local[i];
      subtract_multiple(local + i + 1, row + i + 1, local[i], width - i - 1);
    }
    for (int j = pivots; j < width; ++j) x[open[j - pivots]] = local[j];
  }
  for (auto stage = stages.rbegin(); stage != stages.rend(); ++stage) {
    const double* const front = front_values() + stage->first_value;
    const int* const order = order_.data() + stage->first_row;
    X* const y = x + stage->first_pivot;
    for (int i = stage->height - 1; i >= 0; --i) {
      const X known = local[order[i]] = times(row_factor_[stage->first_row + i], y[i]);
      subtract_multiple(y, front + order[i] * stage->stride(), known, std::min(i, stage->pivots));
    }
    for (int i = 0; i < stage->inherited; ++i) y[i] = local[i];
    for (int i = stage->inherited; i < stage->height; ++i) {
      write(rows_[stage->first_row + i], local[i]);
    }
  }
}

void FrontalLu::solve(Sides<const double> in, Sides<double> out, bool transposed) {
  const std::size_t places = columns_.size() + 2 * largest_ + 2;
  const auto run = [&](auto* x, auto read, auto write) {
    const auto write_known = [&](int row, const auto& value) {
      if (row < out.rows) write(row, value);
    };
    vectorized([&] {
      transposed ? substitute_transposed(x, read, write_known) : substitute(x, read, write_known);
    });
  };
  const std::ptrdiff_t count = in.count;
  if (count == 1) {
    work_.resize(std::max(work_.size(), places));
    run(
        work_.data(), [&](int row) { return row < in.rows ? in.data[row] : 0.0; },
        [&](int row, double value) { out.data[row] = value; });
    return;
  }
  for_each_panel(in.count, places, work_, [&]<class X>(X* x, int first, int width) {
    const auto read = [&](int row) {
      X panel{};
      if (row < in.rows) panel.load(in.data + row * count + first, width);
      return panel;
    };
    run(x, read,
        [&](int row, const X& panel) { panel.store(out.data + row * count + first, width); });
  });
}

}  // namespace dynopt::abd
