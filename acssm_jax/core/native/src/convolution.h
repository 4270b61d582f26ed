// A convolution followed by 2 x 2 max pooling: nn/convolution.py. Each lane holds one image.
//
// `images` is (channel, height, width, image), `weights` is (size, size, channel, feature), and
// `output` is (feature, height, width, image). `winner` says which of its four places each cell
// took. The stride is half the ratio of the heights.

constexpr int kPlaces = 4;
// With four places, this many features keep 12 sums in registers.
constexpr int kFeatures = 3;
// The images are dealt into this many parts. Each has its own copy of the weights' gradient.
constexpr Index kImageParts = 8;

struct Convolution {
  explicit Convolution(const Call& call)
      : input(call.required("images", kReal).shape),
        filters(call.required("weights", kReal).shape),
        pooled(call.required("winner", kReal).shape) {
    const std::size_t rank = input.size(), first = rank - 4;
    if (rank < 4 || filters.size() != rank || pooled.size() != rank)
      refuse("images", "need four axes");
    channels = input[first], height = input[first + 1], width = input[first + 2],
    count = input.back();
    size = filters[first], features = filters.back();
    const Index rows = pooled[first + 1], columns = pooled[first + 2];
    const Index stride = rows ? height / rows / 2 : 0;
    if (size % 2 == 0 || stride == 0 || height != 2 * stride * rows ||
        width != 2 * stride * columns) {
      refuse("weights",
             "must have an odd size, and the images' sides be multiples of the output's");
    }
    const Shape leading(input.begin(), input.end() - 4);
    for (const Index axis : leading) copies *= axis;
    if (filters != joined(leading, {size, size, channels, features}))
      refuse("weights", "has the wrong shape");
    if (pooled != joined(leading, {features, rows, columns, count}))
      refuse("winner", "has the wrong shape");

    for (Index tap = 0; tap < size * size * channels; ++tap) {
      taps.push_back(pixel(tap % channels, tap / channels / size, tap / channels % size));
    }
    for (Index cell = 0; cell < rows * columns; ++cell) {
      for (Index place = 0; place < kPlaces; ++place) {
        const Index y = cell / columns * 2 + place / 2, x = cell % columns * 2 + place % 2;
        places.push_back(pixel(0, y * stride, x * stride));
      }
    }
    cells = rows * columns, tap_count = taps.size(), place_count = places.size();
  }

  static Shape joined(Shape leading, const Shape& rest) {
    leading.insert(leading.end(), rest.begin(), rest.end());
    return leading;
  }

  // The row of scratch space that holds a pixel of the image with its margin.
  Index pixel(Index channel, Index y, Index x) const {
    return (channel * (height + size - 1) + y) * (width + size - 1) + x;
  }
  Index pixels() const { return pixel(channels, 0, 0); }

  // Calls `visit(index in images, row in scratch space)` for each pixel of one copy's first image.
  template <typename Visit>
  ACSSM_INLINE void for_each_pixel(Index copy, const Visit& visit) const {
    Index index = copy * channels * height * width * count;
    for (Index channel = 0; channel < channels; ++channel) {
      for (Index y = 0; y < height; ++y) {
        const Index start = pixel(channel, y + size / 2, size / 2);
        for (Index x = 0; x < width; ++x, index += count) visit(index, start + x);
      }
    }
  }

  void gather(const Real* images, Index copy, Index first, Matrix to) const {
    for_each_pixel(copy, [&](Index index, Index row) {
      store(to[row], load(images + index + first, count - first));
    });
  }

  // Where a cell of an image lies in `output`.
  Index at(Index copy, Index feature, Index cell, Index image) const {
    return ((copy * features + feature) * cells + cell) * count + image;
  }

  // Calls `visit(copy, part, first image, end)` for each part, which starts at a whole vector.
  template <typename Visit>
  void for_each_part(const Call& call, const Visit& visit) const {
    const Index vectors = ceil_div(count, kLanes);
    const double operations = 2.0 * copies * vectors * place_count * tap_count * features;
    call.for_each(copies * kImageParts, operations, [&](Index item, Index end) {
      for (; item < end; ++item) {
        const Index part = item % kImageParts;
        visit(item / kImageParts, part, part * vectors / kImageParts * kLanes,
              (part + 1) * vectors / kImageParts * kLanes);
      }
    });
  }

  const Shape input, filters, pooled;
  Index copies = 1, channels, height, width, count, size, features, cells, tap_count, place_count;
  // A place's first pixel, plus a tap's offset, is the row of scratch space that the tap reads.
  std::vector<Index> taps, places;
};

// `sums[i][j]` gains, for each `k`, the pixel at `outer[i] + inner[k]` times `factor(k, j)`.
template <typename Factor>
ACSSM_INLINE void correlate(const Real* image, const Index* outer, const Index* inner, Index depth,
                            Vec (&sums)[kPlaces][kFeatures], const Factor& factor) {
  const Real* starts[kPlaces];
  ACSSM_UNROLL for (int i = 0; i < kPlaces; ++i) starts[i] = image + outer[i] * kLanes;
  for (Index k = 0; k < depth; ++k) {
    Vec factors[kFeatures];
    ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) factors[j] = factor(k, j);
    ACSSM_UNROLL for (int i = 0; i < kPlaces; ++i) {
      const Vec value = load(starts[i] + inner[k] * kLanes);
      ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) sums[i][j] += value * factors[j];
    }
  }
}

// One copy's weights, with a row for each tap, and spare columns of zeros.
struct Filters : Scratch {
  Filters(const Convolution& given, const Real* weights, Index copy)
      : Scratch(given.tap_count, given.features + kFeatures) {
    for (Index tap = 0; tap < given.tap_count; ++tap) {
      copy_row(weights + (copy * given.tap_count + tap) * given.features, (*this)[tap],
               given.features);
    }
  }
};

void conv_pool(const Call& call) {
  const Convolution given(call);
  const auto* images = static_cast<const Real*>(call.required("images", kReal, given.input));
  const auto* weights = static_cast<const Real*>(call.required("weights", kReal, given.filters));
  auto* output = static_cast<Real*>(call.required("output", kReal, given.pooled));
  auto* winners = static_cast<Real*>(call.required("winner", kReal, given.pooled));
  given.for_each_part(call, [&](Index copy, Index, Index first, Index end) {
    const Scratch image(given.pixels(), kLanes);
    const Filters filters(given, weights, copy);
    for (; first < end; first += kLanes) {
      given.gather(images, copy, first, image);
      for (Index feature = 0; feature < given.features; feature += kFeatures) {
        for (Index cell = 0; cell < given.cells; ++cell) {
          Vec sums[kPlaces][kFeatures] = {};
          correlate(image.data, &given.places[cell * kPlaces], given.taps.data(), given.tap_count,
                    sums, [&](Index tap, int j) { return splat(filters[tap][feature + j]); });
          ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) {
            if (feature + j >= given.features) continue;
            Vec best = sums[0][j], winner{};
            ACSSM_UNROLL for (int place = 1; place < kPlaces; ++place) {
              const Vec rival = sums[place][j];
              const Mask wins = (rival > best) | (rival != rival);
              best = wins ? rival : best;
              winner = wins ? splat(Real(place)) : winner;
            }
            const Index index = given.at(copy, feature + j, cell, first);
            store(output + index, best, given.count - first);
            store(winners + index, winner, given.count - first);
          }
        }
      }
    }
  });
}

// Adds to `totals`, which has a row for each tap and feature, from `d_places`, which has one for
// each place and each of the features from `feature` on.
void add_d_weights(const Convolution& given, const Real* image, const Real* d_places, Index feature,
                   Matrix totals) {
  for (Index tap = 0; tap < given.tap_count; tap += kPlaces) {
    Index taps[kPlaces];
    for (int i = 0; i < kPlaces; ++i) taps[i] = given.taps[std::min(tap + i, given.tap_count - 1)];
    Vec sums[kPlaces][kFeatures] = {};
    correlate(image, taps, given.places.data(), given.place_count, sums, [&](Index place, int j) {
      return load(d_places + (place * kFeatures + j) * kLanes);
    });
    ACSSM_UNROLL for (int i = 0; i < kPlaces; ++i) {
      ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) {
        if (tap + i >= given.tap_count || feature + j >= given.features) continue;
        Real* total = totals[(tap + i) * given.features + feature + j];
        store(total, load(total) + sums[i][j]);
      }
    }
  }
}

void add_d_image(const Convolution& given, Matrix filters, const Real* d_places, Real* d_image) {
  for (Index tap = 0; tap < given.tap_count; ++tap) {
    Vec weights[kFeatures];
    ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) weights[j] = splat(filters[tap][j]);
    Real* start = d_image + given.taps[tap] * kLanes;
    const Real* d = d_places;
    for (const Index place : given.places) {
      Vec total = load(start + place * kLanes);
      ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j, d += kLanes) total += weights[j] * load(d);
      store(start + place * kLanes, total);
    }
  }
}

void conv_pool_adjoint(const Call& call) {
  const Convolution given(call);
  const auto* images = static_cast<const Real*>(call.required("images", kReal, given.input));
  const auto* weights = static_cast<const Real*>(call.required("weights", kReal, given.filters));
  const auto* winners = static_cast<const Real*>(call.required("winner", kReal, given.pooled));
  const auto* d_output = static_cast<const Real*>(call.required("d_output", kReal, given.pooled));
  auto* d_images = static_cast<Real*>(call.optional("d_images", kReal, given.input));
  auto* d_weights = static_cast<Real*>(call.required("d_weights", kReal, given.filters));
  const Index weight_count = given.tap_count * given.features;
  const Scratch totals(given.copies * kImageParts * weight_count, kLanes);
  given.for_each_part(call, [&](Index copy, Index part, Index first, Index end) {
    const Scratch image(given.pixels(), kLanes), d_image(given.pixels(), kLanes);
    const Scratch d_places(given.place_count * kFeatures, kLanes);
    const Filters filters(given, weights, copy);
    for (; first < end; first += kLanes) {
      const Index left = given.count - first;
      given.gather(images, copy, first, image);
      for (Index feature = 0; feature < given.features; feature += kFeatures) {
        for (Index j = 0; j < kFeatures; ++j) {
          for (Index cell = 0; cell < given.cells; ++cell) {
            const Index index =
                given.at(copy, std::min(feature + j, given.features - 1), cell, first);
            const Vec d = load(d_output + index, left), winner = load(winners + index, left);
            ACSSM_UNROLL for (int place = 0; place < kPlaces; ++place) {
              store(d_places[(cell * kPlaces + place) * kFeatures + j],
                    winner == Real(place) ? d : Vec{});
            }
          }
        }
        const Matrix own = totals.from((copy * kImageParts + part) * weight_count);
        add_d_weights(given, image.data, d_places.data, feature, own);
        if (d_images) add_d_image(given, filters.from(0, feature), d_places.data, d_image.data);
      }
      if (!d_images) continue;
      given.for_each_pixel(copy, [&](Index index, Index row) {
        store(d_images + index + first, load(d_image[row]), left);
        store(d_image[row], Vec{});
      });
    }
  });
  for (Index copy = 0; copy < given.copies; ++copy) {
    for (Index weight = 0; weight < weight_count; ++weight) {
      Vec total{};
      for (Index part = 0; part < kImageParts; ++part) {
        total += load(totals[(copy * kImageParts + part) * weight_count + weight]);
      }
      d_weights[copy * weight_count + weight] = sum(total);
    }
  }
}
