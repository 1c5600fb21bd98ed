#include "linalg/gmres.hpp"

#include <algorithm>
#include <cmath>
#include <memory>
#include <vector>

#include "base/simd.hpp"
#include "linalg/scalar.hpp"

namespace dynopt {
namespace {

constexpr double kStagnation = 1 - 1e-6;  // the least reduction that is worth another cycle

double dot(std::span<const double> a, std::span<const double> b) {
  return vectorized([&] {
    Vec4 part[4] = {};
    std::size_t i = 0;
    for (; i + 16 <= a.size(); i += 16) {
      for (int k = 0; k < 4; ++k) part[k] += load4(&a[i + 4 * k]) * load4(&b[i + 4 * k]);
    }
    double sum = sum4((part[0] + part[1]) + (part[2] + part[3]));
    for (; i < a.size(); ++i) sum += a[i] * b[i];
    return sum;
  });
}

double norm(std::span<const double> a) { return std::sqrt(dot(a, a)); }

void add_multiple(std::span<double> to, double factor, std::span<const double> from) {
  vectorized([&] {
    for (std::size_t i = 0; i < to.size(); ++i) to[i] += factor * from[i];
  });
}

/// Arnoldi's basis by modified Gram-Schmidt, with the Hessenberg matrix kept triangular by Givens
/// rotations. The large arrays are not cleared, so what is never used takes no memory.
class Krylov {
 public:
  Krylov(std::size_t size, std::size_t capacity)
      : size_(size),
        basis_(new double[size * (capacity + 1)]),
        triangle_(new double[(capacity + 1) * (capacity + 2) / 2]),
        cosine_(capacity),
        sine_(capacity),
        right_side_(capacity + 1) {}

  void start(std::span<const double> residual, double length) {
    steps_ = 0;
    right_side_[0] = length;
    std::ranges::transform(residual, vector(0).begin(), [&](double r) { return r / length; });
  }

  std::span<double> vector(int k) { return {basis_.get() + k * size_, size_}; }
  [[nodiscard]] int steps() const { return steps_; }
  [[nodiscard]] double residual_norm() const { return std::abs(right_side_[steps_]); }

  /// Takes in vector(steps() + 1), the operator times the one before. False if that adds nothing.
  bool extend() {
    const int k = steps_;
    const std::span<double> next = vector(k + 1);
    double* const h = column(k);
    const double before = norm(next);
    for (int i = 0; i <= k; ++i) {
      h[i] = dot(next, vector(i));
      add_multiple(next, -h[i], vector(i));
    }
    const double length = norm(next);
    for (int i = 0; i < k; ++i) {
      const double upper = cosine_[i] * h[i] + sine_[i] * h[i + 1];
      h[i + 1] = cosine_[i] * h[i + 1] - sine_[i] * h[i];
      h[i] = upper;
    }
    const double diagonal = std::hypot(h[k], length);
    if (!(diagonal > kCancellation * before)) return false;
    cosine_[k] = h[k] / diagonal;
    sine_[k] = length / diagonal;
    h[k] = diagonal;
    right_side_[k + 1] = -sine_[k] * right_side_[k];
    right_side_[k] *= cosine_[k];
    if (length > 0) {
      for (double& value : next) value /= length;
    }
    ++steps_;
    return true;
  }

  /// The combination of the basis that leaves the least residual.
  void minimizer(std::span<double> out) {
    std::ranges::fill(out, 0.0);
    for (int k = steps_ - 1; k >= 0; --k) {
      const double weight = right_side_[k] / column(k)[k];
      for (int i = 0; i < k; ++i) right_side_[i] -= weight * column(k)[i];
      add_multiple(out, weight, vector(k));
    }
  }

 private:
  double* column(std::size_t k) { return triangle_.get() + k * (k + 1) / 2; }

  std::size_t size_;
  int steps_ = 0;
  std::unique_ptr<double[]> basis_, triangle_;
  std::vector<double> cosine_, sine_, right_side_;
};

}  // namespace

int gmres(const LinearOperator& matrix, const LinearOperator& preconditioner,
          std::span<const double> b, std::span<double> x, std::span<double> residual,
          const GmresOptions& options) {
  const int restart = std::min(options.restart, static_cast<int>(b.size()));
  Krylov krylov(b.size(), restart);
  std::vector<double> step(b.size()), product(b.size()), work(b.size());
  const auto preconditioned = [&](std::span<const double> v) -> std::span<const double> {
    if (!preconditioner) return v;
    preconditioner(v, work);
    return work;
  };
  std::ranges::fill(x, 0.0);
  std::ranges::copy(b, residual.begin());
  int iterations = 0;
  for (double length = norm(b); length > options.tolerance;) {
    krylov.start(residual, length);
    while (krylov.steps() < restart && iterations < options.max_iterations &&
           krylov.residual_norm() > options.tolerance) {
      ++iterations;
      matrix(preconditioned(krylov.vector(krylov.steps())), krylov.vector(krylov.steps() + 1));
      if (!krylov.extend()) break;
    }
    if (krylov.steps() == 0) break;
    krylov.minimizer(step);
    const std::span<const double> change = preconditioned(step);
    matrix(change, product);
    for (std::size_t i = 0; i < b.size(); ++i) product[i] = residual[i] - product[i];
    const double reached = norm(product);
    if (!(reached < length)) break;
    add_multiple(x, 1, change);
    std::ranges::copy(product, residual.begin());
    if (reached > kStagnation * length) break;
    length = reached;
  }
  return iterations;
}

}  // namespace dynopt
