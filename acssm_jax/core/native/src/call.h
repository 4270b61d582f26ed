// What a kernel is given: arrays by name, and threads. Nothing here depends on XLA or on the CPU.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#if defined(__x86_64__)
#define ACSSM_X86 1
#else
#define ACSSM_X86 0
#endif

namespace acssm {

using Index = std::int64_t;
using Shape = std::vector<Index>;

enum class Type { kFloat32, kFloat64, kInt32, kUint32, kBool, kOther };

// A dense array in row-major order.
struct Array {
  std::string_view name;
  Type type;
  Shape shape;
  void* data;
  bool is_result;

  // Counts from the last axis, which is 1.
  Index from_end(std::size_t axis) const { return shape[shape.size() - axis]; }
};

// Does the items from `first` up to `end`. It may run on any thread.
using Work = std::function<void(Index first, Index end)>;

struct Call {
  std::string_view kernel;
  std::vector<Array> arrays;
  Index threads;
  // Shares out `count` items, and returns when all are done.
  std::function<void(Index count, const Work&)> share;

  // These throw std::invalid_argument if the array is not of that type, or has under two axes.
  const Array* optional(std::string_view name, Type type) const;
  const Array& required(std::string_view name, Type type) const;
  // The data of an array that must have exactly this shape, or null if it is absent.
  void* optional(std::string_view name, Type type, const Shape& shape) const;
  void* required(std::string_view name, Type type, const Shape& shape) const;

  // Uses other threads only if `operations`, a rough count of vector operations, is large.
  void for_each(Index count, double operations, const Work& work) const;
};

// Zeroed memory for a kernel's scratch space. A thread keeps the small blocks that it has used,
// since in a heap that a compiler has left in pieces, `malloc` can take a tenth of a training step.
class Memory {
 public:
  explicit Memory(std::size_t bytes);
  Memory(const Memory&) = delete;
  Memory& operator=(const Memory&) = delete;
  ~Memory();

  void* data() const { return block_.get(); }

 private:
  std::unique_ptr<char[]> block_;
  // The block has two to the power of this many bytes, if it is one to keep.
  int order_ = 0;
};

[[noreturn]] void refuse(std::string_view name, std::string_view reason);

// The number of series: the product of all but the last two axes.
Index series_in(const Shape& shape);

// Whether `own` has the rank of `shape`, and each of its axes is full or has size 1.
bool broadcasts(const Shape& own, const Shape& shape);

// Where one of the series of `shape` starts, in an array whose shape `own` broadcasts to it.
inline Index start_of(Index series, const Shape& own, const Shape& shape) {
  Index start = 0, stride = own[own.size() - 2] * own.back();
  for (std::size_t axis = shape.size() - 2; axis-- > 0 && series > 0; series /= shape[axis]) {
    if (own[axis] > 1) start += series % shape[axis] * stride;
    stride *= own[axis];
  }
  return start;
}

// `shape` with its last two axes replaced.
Shape with_rows(Shape shape, Index rows, Index columns);

// The same kernels, compiled once for each instruction set.
namespace baseline {
void run(const Call& call);
}
namespace avx2 {
void run(const Call& call);
}
namespace avx512 {
void run(const Call& call);
}

}  // namespace acssm
