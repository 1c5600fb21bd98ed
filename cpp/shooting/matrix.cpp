#include "shooting/matrix.hpp"

#include "base/simd.hpp"

namespace dynopt::shooting {

void add_product(const Matrix& a, const Matrix& b, Matrix& out) {
  vectorized([&] {
    for (int i = 0; i < a.rows; ++i) {
      for (int k = 0; k < b.rows; ++k) add_scaled(out.row(i), a.row(i)[k], b.row(k), b.columns);
    }
  });
}

}  // namespace dynopt::shooting
