// The parts of small layers that XLA is slow at on a CPU: sums over rows, and sums within a short
// row. See nn/layers.py, and `take_rows` in nn/batch.py.

// `product = rows @ weights + bias`, for weights that fit the nearest cache. `bias` may be null.
void multiply_narrow(const Call& call, Matrix rows, Matrix weights, const Real* bias, Index length,
                     Index width, Index features, Matrix product) {
  constexpr Index kChunk = 32;
  const Scratch factor(width + 1, features);
  for (Index row = 0; row < width; ++row) {
    for (Index column = 0; column < features; ++column) factor[row][column] = weights(row, column);
  }
  if (bias) copy_row(bias, factor[width], features);
  const double operations = 1.0 * length * width * ceil_div(features, kLanes);
  call.for_each(ceil_div(length, kChunk), operations, [&](Index chunk, Index end) {
    const Scratch sums(kChunk, features);
    for (; chunk < end; ++chunk) {
      const Index first = chunk * kChunk, count = std::min(kChunk, length - first);
      multiply(rows.from(first), factor, sums, count, width, features);
      ACSSM_FOR_VECTORS (at, left, features) {
        const Vec shift = load(factor[width] + at);
        for (Index i = 0; i < count; ++i) {
          store(product[first + i] + at, load(sums[i] + at) + shift, left);
        }
      }
    }
  });
}

void dense(const Call& call) {
  const Shape& shape = call.required("rows", kReal).shape;
  const Index length = shape[shape.size() - 2], width = shape.back();
  const Index features = call.required("output", kReal).from_end(1);
  const Stack rows = required_stack(call, "rows", shape);
  const Stack weights = required_stack(call, "weights", with_rows(shape, width, features));
  const Stack bias = required_stack(call, "bias", with_rows(shape, 1, features));
  const Stack output = required_stack(call, "output", with_rows(shape, length, features));
  for (Index series = 0; series < series_in(shape); ++series) {
    multiply_narrow(call, rows[series], weights[series], bias[series].data, length, width, features,
                    output[series]);
  }
}

// The gradients of `rows @ weights + bias` by its parameters, and by `rows` if the call asks.
void dense_adjoint(const Call& call) {
  const Shape& shape = call.required("rows", kReal).shape;
  const Index length = shape[shape.size() - 2], width = shape.back();
  const Index features = call.required("d_output", kReal).from_end(1);
  const Stack rows = required_stack(call, "rows", shape);
  const Stack d_output = required_stack(call, "d_output", with_rows(shape, length, features));
  const Stack d_weights = required_stack(call, "d_weights", with_rows(shape, width, features));
  const Stack d_bias = required_stack(call, "d_bias", with_rows(shape, 1, features));
  const Stack weights = required_stack(call, "weights", with_rows(shape, width, features));
  const Stack d_rows = optional_stack(call, "d_rows", shape);
  for (Index series = 0; series < series_in(shape); ++series) {
    multiply_tall(call, rows[series], d_output[series], length, width, features, d_weights[series],
                  d_bias[series].data);
    if (!d_rows.data) continue;
    multiply_narrow(call, d_output[series], weights[series].transposed(), nullptr, length, features,
                    width, d_rows[series]);
  }
}

// Flax's default.
constexpr Real kNormEpsilon = Real(1e-6);
// The rows are dealt into this many parts. Each has its own row of the parameters' gradients.
constexpr Index kNormParts = 8;
// The statistics of this many rows are found before any is used, to keep the CPU's pipeline full.
constexpr Index kNormBlock = 32;

struct Norm {
  explicit Norm(const Call& call)
      : shape(call.required("rows", kReal).shape),
        length(shape[shape.size() - 2]),
        width(shape.back()),
        rows(required_stack(call, "rows", shape)),
        scale(required_stack(call, "scale", with_rows(shape, 1, width))) {}

  // Calls `visit(series, part, row, count, means, inverse_deviations)` for each block of rows.
  template <typename Visit>
  void for_each_block(const Call& call, const Visit& visit) const {
    const Index items = series_in(shape) * kNormParts;
    const double operations = 20.0 * series_in(shape) * length * ceil_div(width, kLanes);
    call.for_each(items, operations, [&](Index item, Index end) {
      for (; item < end; ++item) {
        const Index series = item / kNormParts, part = item % kNormParts;
        const Index last = (part + 1) * length / kNormParts;
        for (Index row = part * length / kNormParts; row < last; row += kNormBlock) {
          Real means[kNormBlock], inverses[kNormBlock] = {};
          const Index count = std::min(kNormBlock, last - row);
          find_statistics(rows[series].from(row), count, means, inverses);
          visit(series, part, row, count, means, inverses);
        }
      }
    });
  }

  void find_statistics(Matrix block, Index count, Real* means, Real* inverses) const {
    const Real share = 1 / Real(width);
    for (Index i = 0; i < count; ++i) {
      Vec total{}, squares{};
      ACSSM_FOR_VECTORS (at, left, width) {
        const Vec value = load(block[i] + at, left);
        total += value;
        squares += value * value;
      }
      means[i] = sum(total) * share;
      inverses[i] = sum(squares) * share - means[i] * means[i];
    }
    // A whole block, so that the compiler takes the roots as vectors.
    for (Index i = 0; i < kNormBlock; ++i) {
      const Real var = inverses[i];
      inverses[i] = 1 / std::sqrt((var < 0 ? 0 : var) + kNormEpsilon);
    }
  }

  const Shape shape;
  const Index length, width;
  const Stack rows, scale;
};

void layer_norm(const Call& call) {
  const Norm norm(call);
  const Stack bias = required_stack(call, "bias", with_rows(norm.shape, 1, norm.width));
  const Stack output = required_stack(call, "output", norm.shape);
  norm.for_each_block(call, [&](Index series, Index, Index row, Index count, const Real* means,
                                const Real* inverses) {
    const Matrix from = norm.rows[series].from(row), to = output[series].from(row);
    ACSSM_FOR_VECTORS (at, left, norm.width) {
      const Vec scale = load(norm.scale[series][0] + at, left);
      const Vec shift = load(bias[series][0] + at, left);
      for (Index i = 0; i < count; ++i) {
        store(to[i] + at, (load(from[i] + at, left) - means[i]) * inverses[i] * scale + shift,
              left);
      }
    }
  });
}

void layer_norm_adjoint(const Call& call) {
  const Norm norm(call);
  const Shape by_part = with_rows(norm.shape, kNormParts, norm.width);
  const Stack d_output = required_stack(call, "d_output", norm.shape);
  const Stack d_rows = required_stack(call, "d_rows", norm.shape);
  const Stack d_scale = required_stack(call, "d_scale", by_part);
  const Stack d_bias = required_stack(call, "d_bias", by_part);
  for (Index series = 0; series < series_in(by_part); ++series) {
    clear(d_scale, series);
    clear(d_bias, series);
  }
  norm.for_each_block(call, [&](Index series, Index part, Index row, Index count, const Real* means,
                                const Real* inverses) {
    const Matrix from = norm.rows[series].from(row), d_to = d_output[series].from(row);
    const Matrix d_from = d_rows[series].from(row);
    const Real* scales = norm.scale[series][0];
    // Each row's mean derivative, and its mean product with the standardised row.
    Real levels[kNormBlock], slopes[kNormBlock];
    const Real share = 1 / Real(norm.width);
    for (Index i = 0; i < count; ++i) {
      Vec level{}, slope{};
      ACSSM_FOR_VECTORS (at, left, norm.width) {
        const Vec d = load(d_to[i] + at, left) * load(scales + at, left);
        level += d;
        slope += d * (load(from[i] + at, left) - means[i]);
      }
      levels[i] = sum(level) * share;
      slopes[i] = sum(slope) * share * inverses[i];
    }
    ACSSM_FOR_VECTORS (at, left, norm.width) {
      const Vec scale = load(scales + at, left);
      Real *scale_total = d_scale[series][part] + at, *bias_total = d_bias[series][part] + at;
      Vec by_scale{}, by_bias{};
      for (Index i = 0; i < count; ++i) {
        const Vec standard = (load(from[i] + at, left) - means[i]) * inverses[i];
        const Vec d = load(d_to[i] + at, left);
        store(d_from[i] + at, (d * scale - levels[i] - standard * slopes[i]) * inverses[i], left);
        by_scale += d * standard;
        by_bias += d;
      }
      store(scale_total, load(scale_total, left) + by_scale, left);
      store(bias_total, load(bias_total, left) + by_bias, left);
    }
  });
}

// Adds each query's derivative to the row that it took. An index out of range is clipped.
void take_rows_adjoint(const Call& call) {
  const Shape& shape = call.required("d_rows", kReal).shape;
  const Index length = shape[shape.size() - 2], width = shape.back();
  const Index queries = call.required("d_output", kReal).from_end(2);
  const Stack d_rows = required_stack(call, "d_rows", shape);
  const Stack d_output = required_stack(call, "d_output", with_rows(shape, queries, width));
  const auto* index = static_cast<const std::int32_t*>(
      call.required("index", Type::kInt32, with_rows(shape, queries, 1)));
  if (length == 0) return;
  const double operations = 4.0 * series_in(shape) * (length + queries) * ceil_div(width, kLanes);
  call.for_each(series_in(shape), operations, [&](Index series, Index end) {
    for (; series < end; ++series) {
      clear(d_rows, series);
      for (Index query = 0; query < queries; ++query) {
        Real* to =
            d_rows[series][std::clamp<Index>(index[series * queries + query], 0, length - 1)];
        const Real* from = d_output[series][query];
        ACSSM_FOR_VECTORS (at, left, width) {
          store(to + at, load(to + at, left) + load(from + at, left), left);
        }
      }
    }
  });
}
