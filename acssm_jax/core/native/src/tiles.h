// Arrays that broadcast to `(..., T, d)`, seen one tile at a time. A tile is all the rows of some
// neighbouring columns of one series. Tiles are independent, so threads can share them.

constexpr Index kTileVectors = 2048 / ACSSM_VECTOR_BYTES;

// One vector of a tile: `count` columns of one row. `slot` says which of the row's vectors it is.
struct Cell {
  Index row, column, count, slot;

  ACSSM_INLINE Cell in_row(Index other) const { return {other, column, count, slot}; }
};

struct Tile {
  Index series, first, end, length;

  ACSSM_INLINE Cell start(Index row) const { return {row, first, end - first, 0}; }
  ACSSM_INLINE Cell finish(Index row) const {
    const Index slot = (end - first - 1) / kLanes, column = first + slot * kLanes;
    return {row, column, end - column, slot};
  }
};

#define ACSSM_FOR_CELLS(cell, tile, row)              \
  for (Cell cell = (tile).start(row); cell.count > 0; \
       cell.column += kLanes, cell.count -= kLanes, ++cell.slot)

// A sweep from the last row also starts each row at its end, so that the CPU can foresee its reads.
#define ACSSM_FOR_CELLS_BACKWARDS(cell, tile, row)     \
  for (Cell cell = (tile).finish(row); cell.slot >= 0; \
       cell.column -= kLanes, cell.count += kLanes, --cell.slot)

// Calls `visit` with each tile of `shape`. Tiles are as wide as still gives each thread one.
template <typename Visit>
void for_each_tile(const Call& call, const Shape& shape, double operations, const Visit& visit) {
  const Index series = series_in(shape), length = shape[shape.size() - 2], width = shape.back();
  if (series == 0 || width == 0) return;
  // Threads that wrote to one cache line would hold each other up.
  constexpr Index kLine = 64 / sizeof(Real);
  const Index fewest = ceil_div(width, kTileVectors * kLanes);
  const Index wanted = std::max(ceil_div(call.threads, series), fewest);
  const Index columns = ceil_div(width, wanted * kLine) * kLine, across = ceil_div(width, columns);
  const double in_all = operations * series * length * ceil_div(width, kLanes);
  call.for_each(series * across, in_all, [&](Index item, Index end) {
    for (; item < end; ++item) {
      const Index first = item % across * columns;
      visit(Tile{item / across, first, std::min(first + columns, width), length});
    }
  });
}

// One series of an array. An absent array reads as zero, and must not be written.
template <typename Number>
struct Rows;

template <>
struct Rows<Vec> {
  Real* data;
  Index row_stride;
  bool has_columns, present;

  ACSSM_INLINE Vec operator[](const Cell& cell) const {
    const Real* row = data + cell.row * row_stride;
    return has_columns ? load(row + cell.column, cell.count) : splat(*row);
  }
  ACSSM_INLINE void set(const Cell& cell, Vec value) const {
    store(data + cell.row * row_stride + cell.column, value, cell.count);
  }
};

template <>
struct Rows<Complex> {
  Rows<Vec> re, im;
  bool present;

  ACSSM_INLINE Complex operator[](const Cell& cell) const { return {re[cell], im[cell]}; }
  ACSSM_INLINE void set(const Cell& cell, Complex value) const {
    re.set(cell, value.re);
    im.set(cell, value.im);
  }
};

// What a kernel needs of an array's shape.
enum class Extent {
  kBroadcast,  // each axis is full, or has size 1
  kFull,
  kSummable,  // full, or with one row for the sum of all
  kOneRow,
};

template <typename Number>
class Field;

// A named array, checked against `shape`. It may be absent.
template <>
class Field<Vec> {
 public:
  Field(const Call& call, const Shape& shape, const std::string& name, Extent extent)
      : array_(call.optional(name, kReal)), shape_(shape) {
    if (!array_) return;
    const Shape& own = array_->shape;
    const bool one_row = own == with_rows(shape, 1, shape.back());
    bool fits = broadcasts(own, shape);
    if (extent == Extent::kFull) fits = own == shape;
    if (extent == Extent::kSummable) fits = own == shape || one_row;
    if (extent == Extent::kOneRow) fits = one_row;
    if (!fits) refuse(name, "has the wrong shape");
  }

  bool present() const { return array_; }

  Rows<Vec> operator[](const Tile& tile) const {
    static Real zero = 0;
    if (!array_) return {&zero, 0, false, false};
    const Index rows = array_->from_end(2), columns = array_->from_end(1);
    const Index offset = start_of(tile.series, array_->shape, shape_);
    return {static_cast<Real*>(array_->data) + offset, rows == 1 ? 0 : columns, columns > 1, true};
  }

 private:
  const Array* array_;
  const Shape& shape_;
};

// A complex array is two real ones: `name`, and `name.imag`.
template <>
class Field<Complex> {
 public:
  Field(const Call& call, const Shape& shape, const std::string& name, Extent extent)
      : re_(call, shape, name, extent), im_(call, shape, name + ".imag", extent) {}

  bool present() const { return re_.present() && im_.present(); }

  Rows<Complex> operator[](const Tile& tile) const { return {re_[tile], im_[tile], present()}; }

 private:
  Field<Vec> re_, im_;
};

// A result to which every cell contributes. If it has one row, that gets the sum over time.
template <typename Number>
class Total;

template <>
class Total<Vec> {
 public:
  Total(const Rows<Vec>& rows, const Tile& tile) : rows_(rows), tile_(tile) {
    if (!is_summed()) return;
    ACSSM_FOR_CELLS (cell, tile_, 0) recent_[cell.slot] = earlier_[cell.slot] = Vec{};
  }

  // Each cell's first contribution overwrites what was there.
  ACSSM_INLINE void add(const Cell& cell, Vec value, bool is_first) {
    if (!rows_.present) return;
    if (rows_.row_stride) return rows_.set(cell, is_first ? value : rows_[cell] + value);
    recent_[cell.slot] += value;
    if (cell.row % kBlock == 0) {
      earlier_[cell.slot] += recent_[cell.slot];
      recent_[cell.slot] = Vec{};
    }
  }

  void finish() const {
    if (!is_summed()) return;
    ACSSM_FOR_CELLS (cell, tile_, 0) rows_.set(cell, earlier_[cell.slot] + recent_[cell.slot]);
  }

 private:
  // Summing in blocks of this many rows keeps the rounding error of a million of them small.
  static constexpr Index kBlock = 512;

  bool is_summed() const { return rows_.present && !rows_.row_stride; }

  const Rows<Vec> rows_;
  const Tile tile_;
  Vec recent_[kTileVectors], earlier_[kTileVectors];
};

template <>
class Total<Complex> {
 public:
  Total(const Rows<Complex>& rows, const Tile& tile) : re_(rows.re, tile), im_(rows.im, tile) {}

  ACSSM_INLINE void add(const Cell& cell, Complex value, bool is_first) {
    re_.add(cell, value.re, is_first);
    im_.add(cell, value.im, is_first);
  }

  void finish() const {
    re_.finish();
    im_.finish();
  }

 private:
  Total<Vec> re_, im_;
};
