// Two layers of convolution, 2 x 2 max pooling and ReLU: `image_features` in nn/convolution.py.
//
// Each lane holds one image, and a vector of images passes through both layers while it is in
// cache. `hidden` and `winners` keep the first layer's maps and each cell's winning place for the
// adjoint, one such vector after another.

constexpr int kPlaces = 4;
// With four places, this many features keep 12 sums in registers.
constexpr int kFeatures = 3;
// The images are dealt into this many parts. Each has its own copy of the parameters' gradients.
constexpr Index kImageParts = 4;
// `hidden` and `winners` have room for a multiple of this many images: the widest vector's lanes.
constexpr Index kImageRun = 16;

// `sums[i][j]` gains, for each `k`, the pixel at `outer[i] + inner[k]` times `factor(k, j)`.
template <typename Factor>
ACSSM_INLINE void correlate(const Real* image, const Index* outer, const Index* inner, Index depth,
                            Vec (&sums)[kPlaces][kFeatures], const Factor& factor) {
  const Real* starts[kPlaces];
  ACSSM_UNROLL for (int i = 0; i < kPlaces; ++i) starts[i] = image + outer[i];
  for (Index k = 0; k < depth; ++k) {
    Vec factors[kFeatures];
    ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) factors[j] = factor(k, j);
    ACSSM_UNROLL for (int i = 0; i < kPlaces; ++i) {
      const Vec value = load_once(starts[i] + inner[k]);
      ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) sums[i][j] += value * factors[j];
    }
  }
}

// One layer. Its maps have a vector for each channel and pixel; its `image` has a margin too.
class ConvLayer {
 public:
  ConvLayer(const Call& call, const std::string& number, const Shape& leading, Index copy,
            Index channels, Index height, Index width, Index stride)
      : filters_shape(call.required("weights" + number, kReal).shape),
        features(filters_shape.back()),
        rows(height / (2 * stride)),
        columns(width / (2 * stride)),
        channels_(channels),
        height_(height),
        width_(width),
        size_(filters_shape[std::min(leading.size(), filters_shape.size() - 1)]),
        filters_(size_ * size_ * channels + 1, features + kFeatures) {
    Shape expected = leading;
    expected.insert(expected.end(), {size_, size_, channels, features});
    if (size_ % 2 == 0 || height % (2 * stride) || width % (2 * stride)) {
      refuse("weights" + number, "must have an odd size, and pool the image's sides evenly");
    }
    bias_shape = leading;
    bias_shape.insert(bias_shape.end(), {1, features});
    const Real* weights = required_stack(call, "weights" + number, expected).data;
    for (Index tap = 0; tap < size_ * size_ * channels; ++tap) {
      taps_.push_back(pixel(tap % channels, tap / channels / size_, tap / channels % size_));
      copy_row(weights + (copy * size_ * size_ * channels + tap) * features, filters_[tap],
               features);
    }
    copy_row(required_stack(call, "bias" + number, bias_shape)[copy][0], filters_[taps()],
             features);
    places_.reserve(cells() * kPlaces);
    for (Index cell = 0; cell < cells(); ++cell) {
      for (Index place = 0; place < kPlaces; ++place) {
        const Index y = cell / columns * 2 + place / 2, x = cell % columns * 2 + place % 2;
        places_.push_back(pixel(0, y * stride, x * stride));
      }
    }
  }

  Index taps() const { return taps_.size(); }
  Index cells() const { return rows * columns; }
  Index outputs() const { return features * cells(); }
  // The weights, and then the bias as one more tap.
  Index parameters() const { return (taps() + 1) * features; }
  Scratch new_image() const { return Scratch(pixel(channels_, 0, 0) / kLanes, kLanes); }

  // Calls `visit(index in the maps, offset in the image)` for each pixel.
  template <typename Visit>
  ACSSM_INLINE void for_each_pixel(const Visit& visit) const {
    for (Index channel = 0, index = 0; channel < channels_; ++channel) {
      for (Index y = 0; y < height_; ++y) {
        const Index start = pixel(channel, y + size_ / 2, size_ / 2);
        for (Index x = 0; x < width_; ++x) visit(index++, start + x * kLanes);
      }
    }
  }

  // A cell that the ReLU zeroes has no winner: it gets `kPlaces`.
  void apply(const Real* image, Real* maps, Real* winners) const {
    for (Index feature = 0; feature < features; feature += kFeatures) {
      const Matrix filters = filters_.from(0, feature);
      for (Index cell = 0; cell < cells(); ++cell) {
        Vec sums[kPlaces][kFeatures] = {};
        correlate(image, &places_[cell * kPlaces], taps_.data(), taps(), sums,
                  [&](Index tap, int j) { return splat(filters[tap][j]); });
        ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) {
          if (feature + j >= features) continue;
          Vec best = sums[0][j], winner{};
          ACSSM_UNROLL for (int place = 1; place < kPlaces; ++place) {
            const Vec other = sums[place][j];
            winner = other > best ? splat(Real(place)) : winner;
            best = other != other ? other : at_least(best, other);
          }
          best += filters[taps()][j];
          const Index at = ((feature + j) * cells() + cell) * kLanes;
          store(maps + at, at_least(best, Vec{}));
          store(winners + at, best <= 0 ? splat(kPlaces) : winner);
        }
      }
    }
  }

  // Adds to `totals`, which has a vector for each parameter, and to `d_image` unless it is null.
  void adjoint(const Real* image, const Real* winners, const Real* d_maps, Matrix totals,
               Real* d_image) const {
    // The derivatives by the places of this many cells stay in the nearest cache.
    constexpr Index kCells = 24;
    Vec d_places[kCells * kPlaces][kFeatures];
    for (Index first = 0; first < cells(); first += kCells) {
      const Index count = std::min(kCells, cells() - first);
      for (Index feature = 0; feature < features; feature += kFeatures) {
        for (Index j = 0; j < kFeatures; ++j) {
          const Index own = std::min(feature + j, features - 1);
          Vec d_bias{};
          for (Index cell = 0; cell < count; ++cell) {
            const Index at = (own * cells() + first + cell) * kLanes;
            const Vec d = load(d_maps + at), winner = load(winners + at);
            d_bias += winner < Real(kPlaces) ? d : Vec{};
            ACSSM_UNROLL for (int place = 0; place < kPlaces; ++place) {
              d_places[cell * kPlaces + place][j] = winner == Real(place) ? d : Vec{};
            }
          }
          if (own == feature + j) add(totals[taps() * features + own], d_bias);
        }
        const Index* places = &places_[first * kPlaces];
        add_d_weights(image, places, count * kPlaces, d_places, feature, totals);
        if (d_image) add_d_image(places, count * kPlaces, d_places, feature, d_image);
      }
    }
  }

  const Shape filters_shape;
  Shape bias_shape;
  const Index features, rows, columns;

 private:
  static ACSSM_INLINE void add(Real* total, Vec value) { store(total, load(total) + value); }

  Index pixel(Index channel, Index y, Index x) const {
    return ((channel * (height_ + size_ - 1) + y) * (width_ + size_ - 1) + x) * kLanes;
  }

  void add_d_weights(const Real* image, const Index* places, Index count,
                     const Vec (*d_places)[kFeatures], Index feature, Matrix totals) const {
    for (Index tap = 0; tap < taps(); tap += kPlaces) {
      Index offsets[kPlaces];
      for (int i = 0; i < kPlaces; ++i) offsets[i] = taps_[std::min(tap + i, taps() - 1)];
      Vec sums[kPlaces][kFeatures] = {};
      correlate(image, offsets, places, count, sums,
                [&](Index place, int j) { return d_places[place][j]; });
      ACSSM_UNROLL for (int i = 0; i < kPlaces; ++i) {
        ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) {
          if (tap + i >= taps() || feature + j >= features) continue;
          add(totals[(tap + i) * features + feature + j], sums[i][j]);
        }
      }
    }
  }

  void add_d_image(const Index* places, Index count, const Vec (*d_places)[kFeatures],
                   Index feature, Real* d_image) const {
    for (Index tap = 0; tap < taps(); ++tap) {
      Vec weights[kFeatures];
      ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) weights[j] =
          splat(filters_[tap][feature + j]);
      Real* start = d_image + taps_[tap];
      for (Index place = 0; place < count; ++place) {
        Vec total = load(start + places[place]);
        ACSSM_UNROLL for (int j = 0; j < kFeatures; ++j) total += weights[j] * d_places[place][j];
        store(start + places[place], total);
      }
    }
  }

  const Index channels_, height_, width_, size_;
  // A row for each tap and then the bias, with spare columns of zeros.
  const Scratch filters_;
  // A place's first pixel, plus a tap's offset, is where in the image the tap reads.
  std::vector<Index> taps_, places_;
};

// Both layers. Under `vmap` there are several copies, each with its own images and parameters.
struct ImageEncoder {
  static Shape leading_axes(const Call& call) {
    const Shape& shape = call.required("images", kReal).shape;
    if (shape.size() < 3) refuse("images", "must have three axes");
    return Shape(shape.begin(), shape.end() - 3);
  }
  static Index copies(const Call& call) {
    Shape shape = leading_axes(call);
    shape.insert(shape.end(), {1, 1});
    return series_in(shape);
  }

  ImageEncoder(const Call& call, Index own)
      : leading(leading_axes(call)),
        given(call.required("images", kReal)),
        copy(own),
        count(given.from_end(3)),
        pixels(given.from_end(2) * given.from_end(1)),
        first(call, "0", leading, copy, 1, given.from_end(2), given.from_end(1), 1),
        second(call, "1", leading, copy, first.features, first.rows, first.columns, 2),
        hidden(matrix(call, "hidden", room(), first.outputs())),
        winners(matrix(call, "winners", room(), first.outputs() + second.outputs())) {}

  Index room() const { return ceil_div(count, kImageRun) * kImageRun; }

  Matrix matrix(const Call& call, std::string_view name, Index rows, Index columns) const {
    Shape shape = leading;
    shape.insert(shape.end(), {rows, columns});
    return required_stack(call, name, shape)[copy];
  }

  // Lays the images from `start` on across the lanes. Lanes past the last one repeat it.
  void read_images(Index start, Real* image) const {
    for (Index lane = 0; lane < kLanes; ++lane) {
      const Index own = copy * count + std::min(start + lane, count - 1);
      const Real* from = static_cast<const Real*>(given.data) + own * pixels;
      first.for_each_pixel([&](Index index, Index at) { image[at + lane] = from[index]; });
    }
  }

  void read_hidden(Index start, Real* image) const {
    const Real* maps = hidden[start];
    second.for_each_pixel(
        [&](Index index, Index at) { store(image + at, load(maps + index * kLanes)); });
  }

  // Calls `visit(part, first image, end)` for each part, which starts at a whole vector.
  template <typename Visit>
  void for_each_part(const Call& call, const Visit& visit) const {
    const Index vectors = ceil_div(count, kLanes);
    const double operations = 2.0 * vectors * kPlaces * first.outputs() * first.taps();
    call.for_each(kImageParts, operations, [&](Index part, Index end) {
      for (; part < end; ++part) {
        visit(part, part * vectors / kImageParts * kLanes,
              (part + 1) * vectors / kImageParts * kLanes);
      }
    });
  }

  const Shape leading;
  const Array& given;
  const Index copy, count, pixels;
  const ConvLayer first, second;
  const Matrix hidden, winners;
};

void image_features(const Call& call) {
  for (Index copy = 0; copy < ImageEncoder::copies(call); ++copy) {
    const ImageEncoder encoder(call, copy);
    const ConvLayer &first = encoder.first, &second = encoder.second;
    const Matrix output = encoder.matrix(call, "output", encoder.count, second.outputs());
    encoder.for_each_part(call, [&](Index, Index start, Index end) {
      const Scratch image = first.new_image(), hidden = second.new_image();
      const Scratch maps(second.outputs(), kLanes);
      for (; start < end; start += kLanes) {
        Real* winners = encoder.winners[start];
        encoder.read_images(start, image.data);
        first.apply(image.data, encoder.hidden[start], winners);
        encoder.read_hidden(start, hidden.data);
        second.apply(hidden.data, maps.data, winners + first.outputs() * kLanes);
        for (Index lane = 0; lane < std::min(kLanes, encoder.count - start); ++lane) {
          for (Index i = 0; i < second.outputs(); ++i) output[start + lane][i] = maps[i][lane];
        }
      }
    });
  }
}

// Sums `totals`, which has a vector for each of `layer`'s parameters in each part.
void write_gradients(const Call& call, const std::string& number, const ConvLayer& layer,
                     Index copy, Matrix totals) {
  const Index weights = layer.taps() * layer.features;
  Real* d_weights = required_stack(call, "d_weights" + number, layer.filters_shape).data;
  Real* d_bias = required_stack(call, "d_bias" + number, layer.bias_shape)[copy][0];
  for (Index i = 0; i < layer.parameters(); ++i) {
    Vec total{};
    for (Index part = 0; part < kImageParts; ++part) {
      total += load(totals[part * layer.parameters() + i]);
    }
    (i < weights ? d_weights[copy * weights + i] : d_bias[i - weights]) = sum(total);
  }
}

void image_features_adjoint(const Call& call) {
  for (Index copy = 0; copy < ImageEncoder::copies(call); ++copy) {
    const ImageEncoder encoder(call, copy);
    const ConvLayer &first = encoder.first, &second = encoder.second;
    const Matrix d_output = encoder.matrix(call, "d_output", encoder.count, second.outputs());
    const Scratch first_totals(kImageParts * first.parameters(), kLanes);
    const Scratch second_totals(kImageParts * second.parameters(), kLanes);
    encoder.for_each_part(call, [&](Index part, Index start, Index end) {
      const Scratch image = first.new_image(), hidden = second.new_image();
      const Scratch d_image = second.new_image();
      const Scratch d_hidden(first.outputs(), kLanes), d_maps(second.outputs(), kLanes);
      for (; start < end; start += kLanes) {
        for (Index lane = 0; lane < kLanes; ++lane) {
          const bool is_image = start + lane < encoder.count;
          for (Index i = 0; i < second.outputs(); ++i) {
            d_maps[i][lane] = is_image ? d_output[start + lane][i] : 0;
          }
        }
        const Real* winners = encoder.winners[start];
        encoder.read_hidden(start, hidden.data);
        second.adjoint(hidden.data, winners + first.outputs() * kLanes, d_maps.data,
                       second_totals.from(part * second.parameters()), d_image.data);
        second.for_each_pixel([&](Index index, Index at) {
          store(d_hidden[index], load(d_image.data + at));
          store(d_image.data + at, Vec{});
        });
        encoder.read_images(start, image.data);
        first.adjoint(image.data, winners, d_hidden.data,
                      first_totals.from(part * first.parameters()), nullptr);
      }
    });
    write_gradients(call, "0", first, copy, first_totals);
    write_gradients(call, "1", second, copy, second_totals);
  }
}
