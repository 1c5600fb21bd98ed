// The operations of an expression graph, and their values on numbers.
#pragma once

#include <cstdint>

namespace dynopt {

/// Conditions are numbers too: 1 for true and 0 for false.
enum class Op : std::uint8_t {
  kConstant,
  kSymbol,
  // One operand.
  kNegate,
  kSqrt,
  kExp,
  kLog,
  kSin,
  kCos,
  kTan,
  kAsin,
  kAcos,
  kAtan,
  kSinh,
  kCosh,
  kTanh,
  kAsinh,
  kAcosh,
  kAtanh,
  kExpm1,
  kLog1p,
  kCbrt,
  kErf,
  kAbs,
  kSign,
  kFloor,
  // Two operands.
  kAdd,
  kSubtract,
  kMultiply,
  kDivide,
  kPower,
  kAtan2,
  kMin,
  kMax,
  kLess,
  kLessEqual,
  kEqual,
  kMaskedProduct,  // zero if either factor is, even when the other is not finite
  kTable,          // at the first operand, the table's piece that holds the second
  // Three operands.
  kWhere,
  kMultiplyAdd,       // a b + c; the fused forms exist on tapes only
  kMultiplySubtract,  // a b - c
  kSubtractProduct,   // c - a b
  // Any number of operands.
  kCall,
};

constexpr bool is_unary(Op op) { return op >= Op::kNegate && op <= Op::kFloor; }
constexpr bool is_binary(Op op) { return op >= Op::kAdd && op <= Op::kMaskedProduct; }

/// The value of a unary or binary operation; a unary one ignores `b`.
double apply(Op op, double a, double b);

}  // namespace dynopt
