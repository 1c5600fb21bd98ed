// The interpreter. An instruction works on all lanes, so its decoding is paid once for many points.
#include <cstdint>

#include "base/vector_math.hpp"
#include "expr/tape.hpp"

namespace dynopt {
namespace {

constexpr int kLineDoubles = 8;

double exponential(double x) { return std::exp(x); }
double logarithm(double x) { return std::log(x); }
double sine(double x) { return std::sin(x); }
double cosine(double x) { return std::cos(x); }
double root(double x) { return std::sqrt(x); }
Vec4 exponential(Vec4 x) { return exp4(x); }
Vec4 logarithm(Vec4 x) { return log4(x); }
Vec4 sine(Vec4 x) { return sin4(x); }
Vec4 cosine(Vec4 x) { return cos4(x); }
Vec4 root(Vec4 x) {
  return each4(x, [](double v) { return std::sqrt(v); });
}

/// One instruction on every lane. The operands that `formula` ignores are never loaded.
template <int kLanes, class Formula>
void on_lanes(double* result, const double* a, const double* b, const double* c, Formula formula) {
  if constexpr (kLanes == 1) {
    *result = formula(*a, *b, *c);
  } else {
    for (int i = 0; i < kLanes; i += 4)
      store4(result + i, formula(load4(a + i), load4(b + i), load4(c + i)));
  }
}

}  // namespace

TapeRunner::TapeRunner(const Tape& tape, int lanes)
    : tape_(&tape),
      lanes_(lanes),
      storage_(std::make_unique<double[]>(static_cast<std::size_t>(tape.registers_) * lanes +
                                          kLineDoubles)) {
  const auto misalignment = reinterpret_cast<std::uintptr_t>(storage_.get()) / sizeof(double);
  registers_ = storage_.get() + (kLineDoubles - misalignment % kLineDoubles);
  for (int place = tape.inputs_; const double value : tape.constants_) {
    std::fill_n(input(place++), lanes, value);
  }
}

void TapeRunner::run() {
  if (lanes_ == 1) {
    vectorized([this] { execute<double, 1>(); });
  } else if (lanes_ == 4) {
    vectorized([this] { execute<Vec4, 4>(); });
  } else {
    vectorized([this] { execute<Vec4, kWide>(); });
  }
}

template <class V, int kLanes>
void TapeRunner::execute() {
  constexpr std::size_t kStride = kLanes;
  const V zero{};
  const V one = zero + 1;
  double* const r = registers_;
  for (const Tape::Instruction& i : tape_->code_) {
    const auto each = [&](auto formula) {
      on_lanes<kLanes>(r + i.result * kStride, r + i.a * kStride, r + i.b * kStride,
                       r + i.c * kStride, formula);
    };
    // clang-format off
    switch (i.op) {
      case Op::kAdd: each([](V a, V b, V) { return a + b; }); break;
      case Op::kSubtract: each([](V a, V b, V) { return a - b; }); break;
      case Op::kMultiply: each([](V a, V b, V) { return a * b; }); break;
      case Op::kDivide: each([](V a, V b, V) { return a / b; }); break;
      case Op::kNegate: each([](V a, V, V) { return -a; }); break;
      case Op::kMultiplyAdd: each([](V a, V b, V c) { return a * b + c; }); break;
      case Op::kMultiplySubtract: each([](V a, V b, V c) { return a * b - c; }); break;
      case Op::kSubtractProduct: each([](V a, V b, V c) { return c - a * b; }); break;
      case Op::kSqrt: each([](V a, V, V) { return root(a); }); break;
      case Op::kExp: each([](V a, V, V) { return exponential(a); }); break;
      case Op::kLog: each([](V a, V, V) { return logarithm(a); }); break;
      case Op::kSin: each([](V a, V, V) { return sine(a); }); break;
      case Op::kCos: each([](V a, V, V) { return cosine(a); }); break;
      case Op::kLess: each([&](V a, V b, V) { return a < b ? one : zero; }); break;
      case Op::kWhere: each([](V a, V b, V c) { return a != 0 ? b : c; }); break;
      case Op::kMaskedProduct:
        each([&](V a, V b, V) { return ((a == 0) | (b == 0)) != 0 ? zero : a * b; });
        break;
      default: run_lane_by_lane(i);
    }
    // clang-format on
  }
}

__attribute__((noinline)) void TapeRunner::run_lane_by_lane(const Tape::Instruction& instruction) {
  double* result = input(instruction.result);
  if (instruction.op == Op::kCall) {
    invoke(tape_->invocations_[instruction.c], result);
    return;
  }
  const double* a = input(instruction.a);
  const double* b = input(instruction.b);
  for (int lane = 0; lane < lanes_; ++lane) {
    result[lane] = instruction.op == Op::kTable ? tape_->tables_[instruction.c / 4]->evaluate(
                                                      a[lane], b[lane], instruction.c % 4)
                                                : apply(instruction.op, a[lane], b[lane]);
  }
}

void TapeRunner::invoke(const Tape::Invocation& call, double* result) {
  arguments_.resize(call.arguments.size());
  results_.resize(call.size);
  for (int lane = 0; lane < lanes_; ++lane) {
    bool repeated = lane > 0;  // spare lanes repeat the last point, and a black box is slow
    for (std::size_t j = 0; j < arguments_.size(); ++j) {
      const double value = input(call.arguments[j])[lane];
      repeated = repeated && value == arguments_[j];
      arguments_[j] = value;
    }
    if (!repeated) call.function->evaluate(arguments_, call.order, results_);
    for (int k = 0; k < call.size; ++k) result[k * lanes_ + lane] = results_[k];
  }
}

}  // namespace dynopt
