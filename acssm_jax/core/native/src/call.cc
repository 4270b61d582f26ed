#include "call.h"

#include <cstring>

namespace acssm {

// Waking a thread takes a small share of the time of this many vector operations.
constexpr double kOperationsWorthSharing = 5e5;

// Blocks under a megabyte are kept. The sanitizer must see each block's true end, so it keeps none.
#if defined(__SANITIZE_ADDRESS__)
constexpr int kKeptOrders = 0;
#else
constexpr int kKeptOrders = 20;
#endif
constexpr int kKeptOfEachOrder = 8;

struct Spares {
  std::unique_ptr<char[]> blocks[kKeptOfEachOrder];
  int count = 0;
};

static thread_local Spares spares_by_order[kKeptOrders + 1];

Memory::Memory(std::size_t bytes) {
  while (order_ < kKeptOrders && (std::size_t(1) << order_) < bytes) ++order_;
  Spares& spares = spares_by_order[order_];
  if (spares.count > 0) {
    block_ = std::move(spares.blocks[--spares.count]);
  } else {
    block_.reset(new char[order_ < kKeptOrders ? std::size_t(1) << order_ : bytes]);
  }
  std::memset(block_.get(), 0, bytes);
}

Memory::~Memory() {
  Spares& spares = spares_by_order[order_];
  if (order_ < kKeptOrders && spares.count < kKeptOfEachOrder) {
    spares.blocks[spares.count++] = std::move(block_);
  }
}

void refuse(std::string_view name, std::string_view reason) {
  throw std::invalid_argument(std::string(name) + " " + std::string(reason));
}

const Array* Call::optional(std::string_view name, Type type) const {
  for (const Array& array : arrays) {
    if (array.name != name) continue;
    if (array.type != type) refuse(name, "has the wrong dtype");
    if (array.shape.size() < 2) refuse(name, "must have at least two axes");
    return &array;
  }
  return nullptr;
}

const Array& Call::required(std::string_view name, Type type) const {
  const Array* array = optional(name, type);
  if (!array) refuse(name, "is missing");
  return *array;
}

void* Call::optional(std::string_view name, Type type, const Shape& shape) const {
  return optional(name, type) ? required(name, type, shape) : nullptr;
}

void* Call::required(std::string_view name, Type type, const Shape& shape) const {
  const Array& array = required(name, type);
  if (array.shape != shape) refuse(name, "has the wrong shape");
  return array.data;
}

void Call::for_each(Index count, double operations, const Work& work) const {
  if (threads > 1 && count > 1 && operations > kOperationsWorthSharing) {
    share(count, work);
  } else if (count > 0) {
    work(0, count);
  }
}

Index series_in(const Shape& shape) {
  Index count = 1;
  for (std::size_t axis = 0; axis + 2 < shape.size(); ++axis) count *= shape[axis];
  return count;
}

bool broadcasts(const Shape& own, const Shape& shape) {
  bool fits = own.size() == shape.size();
  for (std::size_t axis = 0; fits && axis < own.size(); ++axis) {
    fits = own[axis] == shape[axis] || own[axis] == 1;
  }
  return fits;
}

Shape with_rows(Shape shape, Index rows, Index columns) {
  shape[shape.size() - 2] = rows;
  shape[shape.size() - 1] = columns;
  return shape;
}

}  // namespace acssm
