// Every kernel, in float32 and float64, for the instruction set that the including file names.
//
// The target is set here, after the standard headers, and not by a compiler flag. A flag would also
// apply to their inline functions, and the linker could give that copy to a CPU that cannot run it.

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>
#include <memory>
#include <type_traits>

#include "call.h"

#if defined(ACSSM_TARGET)
#include <immintrin.h>
#define ACSSM_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define ACSSM_USE(set) \
  ACSSM_PRAGMA(clang attribute push(__attribute__((target(set))), apply_to = function))
#else
#define ACSSM_USE(set) ACSSM_PRAGMA(GCC target(set))
#endif
ACSSM_USE(ACSSM_TARGET)
#endif

#define ACSSM_INLINE inline __attribute__((always_inline))
#define ACSSM_UNROLL _Pragma("GCC unroll 32")

namespace acssm::ACSSM_INSTRUCTION_SET {
namespace {

namespace float32 {
using Real = float;
#include "dispatch.h"
}  // namespace float32

namespace float64 {
using Real = double;
#include "dispatch.h"
}  // namespace float64

}  // namespace

void run(const Call& call) {
  const bool wide = !call.arrays.empty() && call.arrays.back().type == Type::kFloat64;
  wide ? float64::dispatch(call) : float32::dispatch(call);
}

}  // namespace acssm::ACSSM_INSTRUCTION_SET

#if defined(ACSSM_TARGET) && defined(__clang__)
#pragma clang attribute pop
#endif
