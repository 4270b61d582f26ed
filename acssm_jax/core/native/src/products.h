// Small matrix products that stay in cache, and their scratch space.

// A block of 4 rows by 3 vectors keeps 12 sums in registers, of AVX2's 16. AVX-512 has 32.
constexpr int kBlockRows = ACSSM_VECTOR_BYTES == 64 ? 8 : 4, kBlockVectors = 3;
constexpr Index kPanel = kBlockVectors * kLanes;

constexpr Index padded(Index columns) { return ceil_div(columns, kLanes) * kLanes; }

// A view of a matrix, which may be a transpose.
struct Matrix {
  Real* data;
  Index row_stride, column_stride = 1;

  ACSSM_INLINE Real& operator()(Index row, Index column) const {
    return data[row * row_stride + column * column_stride];
  }
  ACSSM_INLINE Real* operator[](Index row) const { return data + row * row_stride; }
  ACSSM_INLINE Matrix from(Index row, Index column = 0) const {
    return {&(*this)(row, column), row_stride, column_stride};
  }
  ACSSM_INLINE Matrix transposed() const { return {data, column_stride, row_stride}; }
};

// A matrix of zeros that owns its memory. Each row is a whole number of aligned vectors.
class Scratch : public Matrix {
 public:
  Scratch(Index rows, Index columns)
      : Matrix{nullptr, padded(columns)}, memory_((rows * row_stride + kLanes) * sizeof(Real)) {
    const Index misplaced =
        reinterpret_cast<std::uintptr_t>(memory_.data()) / sizeof(Real) % kLanes;
    data = static_cast<Real*>(memory_.data()) + (kLanes - misplaced) % kLanes;
  }

 private:
  Memory memory_;
};

// Visits each vector of a row: its first column, and how many columns are left from there.
#define ACSSM_FOR_VECTORS(at, left, width) \
  for (Index at = 0, left = (width); left > 0; at += kLanes, left -= kLanes)

ACSSM_INLINE void copy_row(const Real* from, Real* to, Index columns) {
  ACSSM_FOR_VECTORS (at, left, columns) store(to + at, load(from + at, left), left);
}

enum class Into { kReplace, kAdd };

template <int kRows, int kVectors>
ACSSM_INLINE void multiply_block(Matrix a, Matrix b, Matrix c, Index depth, Into into) {
  Vec sums[kRows][kVectors];
  ACSSM_UNROLL for (int i = 0; i < kRows; ++i) {
    ACSSM_UNROLL for (int j = 0; j < kVectors; ++j) {
      sums[i][j] = into == Into::kAdd ? load(c[i] + j * kLanes) : Vec{};
    }
  }
  for (Index k = 0; k < depth; ++k) {
    ACSSM_UNROLL for (int i = 0; i < kRows; ++i) {
      const Vec factor = splat(a(i, k));
      ACSSM_UNROLL for (int j = 0; j < kVectors; ++j) {
        sums[i][j] += factor * load(b[k] + j * kLanes);
      }
    }
  }
  ACSSM_UNROLL for (int i = 0; i < kRows; ++i) {
    ACSSM_UNROLL for (int j = 0; j < kVectors; ++j) store(c[i] + j * kLanes, sums[i][j]);
  }
}

template <int kVectors>
__attribute__((noinline)) void multiply_panel(Matrix a, Matrix b, Matrix c, Index rows, Index depth,
                                              Into into) {
  Index row = 0;
  for (; row + kBlockRows <= rows; row += kBlockRows) {
    multiply_block<kBlockRows, kVectors>(a.from(row), b, c.from(row), depth, into);
  }
  if (kBlockRows > 4 && row + 4 <= rows) {
    multiply_block<4, kVectors>(a.from(row), b, c.from(row), depth, into);
    row += 4;
  }
  for (; row < rows; ++row) multiply_block<1, kVectors>(a.from(row), b, c.from(row), depth, into);
}

// `c = a b` or `c += a b`, where `c` is `rows` by `columns`. The rows of `b` and `c` are
// contiguous, and padded to whole vectors. `a` may have any strides.
void multiply(Matrix a, Matrix b, Matrix c, Index rows, Index depth, Index columns,
              Into into = Into::kReplace) {
  for (Index at = 0; at < columns;) {
    const Index left = ceil_div(columns - at, kLanes);
    // Two panels of two vectors are quicker than one of three and one of one.
    const Index vectors = left == 4 ? 2 : std::min<Index>(left, kBlockVectors);
    const auto panel = vectors == 3   ? multiply_panel<3>
                       : vectors == 2 ? multiply_panel<2>
                                      : multiply_panel<1>;
    panel(a, b.from(0, at), c.from(0, at), rows, depth, into);
    at += vectors * kLanes;
  }
}

// An array of shape `(..., rows, columns)` as one matrix for each series. It may be absent.
struct Stack {
  Real* data;
  Index rows, columns;

  Matrix operator[](Index series) const { return {data + series * rows * columns, columns}; }
};

Stack required_stack(const Call& call, std::string_view name, const Shape& shape) {
  void* data = call.required(name, kReal, shape);
  return {static_cast<Real*>(data), shape[shape.size() - 2], shape.back()};
}

// The same, but its `data` is null if the call has no such array.
Stack optional_stack(const Call& call, std::string_view name, const Shape& shape) {
  void* data = call.optional(name, kReal, shape);
  return {static_cast<Real*>(data), shape[shape.size() - 2], shape.back()};
}

void clear(const Stack& stack, Index series) {
  std::fill_n(stack[series].data, stack.rows * stack.columns, Real(0));
}

// A right-hand factor that is used many times, with each panel of its columns contiguous.
class Panels {
 public:
  Panels(Index depth, Index columns)
      : depth_(depth), columns_(columns), panels_(ceil_div(columns, kPanel) * depth, kPanel) {}

  Real& operator()(Index row, Index column) const {
    return panels_(column / kPanel * depth_ + row, column % kPanel);
  }

  // The rows of `from` are padded to whole vectors.
  void assign(Matrix from) const {
    for (Index row = 0; row < depth_; ++row) {
      for (Index at = 0; at < columns_; at += kLanes)
        store(&(*this)(row, at), load(from[row] + at));
    }
  }

  void assign_transpose(Matrix from) const {
    for (Index at = 0; at < columns_; at += kPanel) {
      const Index size = std::min(kPanel, columns_ - at);
      for (Index row = 0; row < depth_; ++row) {
        Real* to = &(*this)(row, at);
        for (Index i = 0; i < size; ++i) to[i] = from(at + i, row);
      }
    }
  }

  // `c = a this`, where `c` is known to be symmetric: the part below the diagonal is copied.
  void premultiply_to_symmetric(Matrix a, Matrix c) const {
    for (Index at = 0; at < columns_; at += kPanel) {
      const Index size = std::min(kPanel, columns_ - at);
      multiply(a, panels_.from(at / kPanel * depth_), c.from(0, at), at + size, depth_, size);
      for (Index row = 0; row < at; ++row) {
        for (Index column = at; column < at + size; ++column) c[column][row] = c[row][column];
      }
    }
  }

  // `c = a this`, or `c += a this`.
  void premultiply(Matrix a, Matrix c, Index rows, Into into = Into::kReplace) const {
    for (Index at = 0; at < columns_; at += kPanel) {
      multiply(a, panels_.from(at / kPanel * depth_), c.from(0, at), rows, depth_,
               std::min(kPanel, columns_ - at), into);
    }
  }

 private:
  const Index depth_, columns_;
  const Scratch panels_;
};

// `product = transpose(left) right` for two tall matrices, and `sums`, the sum of `right`'s rows.
// `sums` may be null. Threads take whole panels, so their number does not change the rounding.
void multiply_tall(const Call& call, Matrix left, Matrix right, Index length, Index rows,
                   Index columns, Matrix product, Real* sums) {
  // This many rows of both stay in the nearest caches, for this many panels at a time.
  constexpr Index kChunk = 96, kPanelsAtOnce = 6;
  const Index panels = ceil_div(columns, kPanel), groups = ceil_div(panels, kPanelsAtOnce);
  call.for_each(groups, 2.0 * length * rows * columns / kLanes, [&](Index group, Index end) {
    for (; group < end; ++group) {
      const Index first = group * panels / groups * kPanel;
      const Index last = std::min((group + 1) * panels / groups * kPanel, columns);
      const Scratch chunk(kChunk, kPanel),
          totals(ceil_div(last - first, kPanel) * (rows + 1), kPanel);
      const auto total_at = [&](Index at) {
        return totals.from((at - first) / kPanel * (rows + 1));
      };
      for (Index start = 0; start < length; start += kChunk) {
        const Index depth = std::min(kChunk, length - start);
        for (Index at = first; at < last; at += kPanel) {
          const Index size = std::min(kPanel, last - at);
          const Matrix total = total_at(at);
          for (Index lane = 0; lane < size; lane += kLanes) {
            Vec sum{};
            for (Index k = 0; k < depth; ++k) {
              const Vec value = load(right[start + k] + at + lane, size - lane);
              store(chunk[k] + lane, value);
              sum += value;
            }
            store(total[rows] + lane, load(total[rows] + lane) + sum);
          }
          multiply(left.from(start).transposed(), chunk, total, rows, depth, size, Into::kAdd);
        }
      }
      for (Index at = first; at < last; at += kPanel) {
        const Index size = std::min(kPanel, last - at);
        for (Index row = 0; row < rows; ++row) copy_row(total_at(at)[row], product[row] + at, size);
        if (sums) copy_row(total_at(at)[rows], sums + at, size);
      }
    }
  });
}
