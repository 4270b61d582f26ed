// A posterior's paths, `x <- multiplier * x + mean + std * noise`, with the noise of
// `jax.random.normal`: see `_tilted_steps` in posterior.py, and paths.py.
// A series is one flat run of numbers here, so vectors are full however narrow its rows.

struct Key {
  Word first, second;
};

// Threefry-2x32 with 20 rounds (Salmon et al., 2011), with the hash's two words folded into one.
ACSSM_INLINE Bits threefry(Key key, Bits place) {
  constexpr int kRotations[2][4] = {{13, 15, 26, 6}, {17, 29, 16, 24}};
  constexpr Word kParity = 0x1BD11BDA;
  const Word schedule[3] = {key.first, key.second, key.first ^ key.second ^ kParity};
  Bits a = Bits{} + key.first, b = place + key.second;
  ACSSM_UNROLL for (int group = 1; group <= 5; ++group) {
    ACSSM_UNROLL for (int round = 0; round < 4; ++round) {
      const int by = kRotations[(group - 1) % 2][round];
      a += b;
      b = (b << by | b >> (32 - by)) ^ a;
    }
    a += schedule[group % 3];
    b += schedule[(group + 1) % 3] + Word(group);
  }
  return a ^ b;
}

template <std::size_t kTerms>
ACSSM_INLINE Vec polynomial(const double (&highest_first)[kTerms], Vec x) {
  Vec value = splat(Real(highest_first[0]));
  ACSSM_UNROLL for (std::size_t k = 1; k < kTerms; ++k) value = value * x + Real(highest_first[k]);
  return value;
}

ACSSM_INLINE Vec square_root(Vec x) {
  for (Index lane = 0; lane < kLanes; ++lane) x[lane] = std::sqrt(x[lane]);
  return x;
}

// The inverse of the error function in float32, by the two polynomials of Giles (2011),
// "Approximating the erfinv function".
ACSSM_INLINE Vec inverse_erf(Vec x) {
  constexpr double kCentre[] = {2.81022636e-08,  3.43273939e-07, -3.5233877e-06,
                                -4.39150654e-06, 0.00021858087,  -0.00125372503,
                                -0.00417768164,  0.246640727,    1.50140941};
  constexpr double kTails[] = {-0.000200214257, 0.000100950558, 0.00134934322,
                               -0.00367342844,  0.00573950773,  -0.0076224613,
                               0.00943887047,   1.00167406,     2.83297682};
  const Vec w = -log(1 - x * x), centre = polynomial(kCentre, w - Real(2.5));
  const Mask far = w >= 5;
  if (!any(far)) return centre * x;
  return (far ? polynomial(kTails, square_root(w) - 3) : centre) * x;
}

ACSSM_INLINE Vec normal_at(Key key, Bits place) {
  const Vec unit = (Vec)(threefry(key, place) >> (32 - kMantissaBits) | (Bits)splat(1)) - 1;
  constexpr Real kLowest = std::numeric_limits<Real>::epsilon() / 2 - 1;
  return Real(1.41421356237309505) * inverse_erf(2 * unit + kLowest);
}

// Words whose last two axes are `rows` and `columns`, and whose others broadcast to `shape`'s.
class Words {
 public:
  Words(const Call& call, const std::string& name, const Shape& shape, Index rows, Index columns)
      : array_(call.required(name, Type::kUint32)), shape_(shape) {
    const bool fits = array_.from_end(2) == rows && array_.from_end(1) == columns;
    if (!fits || !broadcasts(array_.shape, shape)) refuse(name, "has the wrong shape");
  }

  const Word* operator[](Index series) const {
    return static_cast<const Word*>(array_.data) + start_of(series, array_.shape, shape_);
  }

 private:
  const Array& array_;
  const Shape& shape_;
};

// The real or the imaginary parts of the paths, and their key.
struct PathPart {
  PathPart(const Call& call, const std::string& part, const Shape& shape)
      : key_first(call, "key.first" + part, shape, 1, 1),
        key_second(call, "key.second" + part, shape, 1, 1),
        paths(static_cast<Real*>(call.required("paths" + part, kReal, shape))) {}

  Words key_first, key_second;
  Real* paths;
};

// The law of each step of one series, which all its paths share.
template <typename Mean>
class StepLaws {
 public:
  StepLaws(Index length, Index width)
      : length_(length),
        width_(width),
        memory_((2 * kParts<Mean> + 1) * length * width * sizeof(Real)) {}

  Real* deviation() const { return run(0); }
  Real* multiplier(int part) const { return run(1 + 2 * part); }
  Real* mean(int part) const { return run(2 + 2 * part); }

  void find(const Series<Mean> series, const PairRows<Mean> future) const {
    const Tile whole{0, 0, width_, length_};
    const Rows<Vec> stds = rows(deviation());
    const Rows<Mean> multipliers = parts(&StepLaws::multiplier), means = parts(&StepLaws::mean);
    for (Index row = 0; row < length_; ++row) {
      ACSSM_FOR_CELLS (cell, whole, row) {
        const Step<Mean> step = series.step(cell);
        const Pair<Mean> ahead = future[cell] + as_information(series.potential(cell));
        const Pair<Mean> fresh =
            row == 0 ? advance(step, series.initial[cell]) : Pair<Mean>{step.offset, step.noise};
        const Pair<Mean> tilted = tilt(fresh, ahead);
        multipliers.set(cell, (1 / (1 + fresh.second * ahead.second)) * step.multiplier);
        means.set(cell, tilted.first);
        stds.set(cell, square_root(tilted.second));
      }
    }
  }

 private:
  Real* run(Index index) const {
    return static_cast<Real*>(memory_.data()) + index * length_ * width_;
  }
  Rows<Vec> rows(Real* data) const { return {data, width_, true, true}; }
  Rows<Mean> parts(Real* (StepLaws::*part)(int) const) const {
    if constexpr (kParts<Mean> == 1) {
      return rows((this->*part)(0));
    } else {
      return {rows((this->*part)(0)), rows((this->*part)(1)), true};
    }
  }

  const Index length_, width_;
  const Memory memory_;
};

// For each path: a number that it shares with the other paths of its posterior, and its own.
// They are sorted, so that a thread meets the paths of one posterior together.
std::vector<std::pair<Index, Index>> by_posterior(const Call& call, const Shape& shape) {
  Shape posteriors(shape.size(), 1);
  for (const Array& array : call.arrays) {
    if (array.is_result || array.type != kReal || !broadcasts(array.shape, shape)) continue;
    for (std::size_t axis = 0; axis < shape.size(); ++axis) {
      posteriors[axis] = std::max(posteriors[axis], array.shape[axis]);
    }
  }
  std::vector<std::pair<Index, Index>> paths(series_in(shape));
  for (Index path = 0; path < series_in(shape); ++path) {
    paths[path] = {start_of(path, posteriors, shape), path};
  }
  std::sort(paths.begin(), paths.end());
  return paths;
}

// Writes the fresh draws from `first` up to `end`.
void draw(Key key, Word series, const Word* within, const Real* mean, const Real* std, Index first,
          Index end, Real* to) {
  for (Index i = first; i < end; i += kLanes) {
    const Index count = end - i;
    Bits place{};
    if (count >= kLanes) {
      std::memcpy(&place, within + i, sizeof(place));
    } else {
      for (Index lane = 0; lane < count; ++lane) place[lane] = within[i + lane];
    }
    const Vec noise = normal_at(key, place + series);
    store(to + i, load(mean + i, count) + load(std + i, count) * noise, count);
  }
}

// Adds to each number from `first` up to `end` its multiple of the one a row above.
void accumulate(const Real* multiplier, Index width, Index first, Index end, Real* x) {
  if (width < kLanes / 4) {
    for (Index start = first; start < std::min(first + width, end); ++start) {
      Real state = x[start - width];
      for (Index i = start; i < end; i += width) x[i] = state = multiplier[i] * state + x[i];
    }
    return;
  }
  for (Index row = first; row < end; row += width) {
    for (Index i = row, count = width; count > 0; i += kLanes, count -= kLanes) {
      const Vec above = load(x + i - width, count);
      store(x + i, load(multiplier + i, count) * above + load(x + i, count), count);
    }
  }
}

void accumulate(const Real* re, const Real* im, Index width, Index first, Index end, Real* x,
                Real* y) {
  for (Index row = first; row < end; row += width) {
    for (Index i = row, count = width; count > 0; i += kLanes, count -= kLanes) {
      const Complex above{load(x + i - width, count), load(y + i - width, count)};
      const Complex moved = Complex{load(re + i, count), load(im + i, count)} * above;
      store(x + i, moved.re + load(x + i, count), count);
      store(y + i, moved.im + load(y + i, count), count);
    }
  }
}

template <typename Mean>
void paths(const Call& call) {
  if (!kSingle) refuse("paths", "must be float32");
  const Shape& shape = call.required("paths", kReal).shape;
  const Index length = shape[shape.size() - 2], width = shape.back(), size = length * width;
  if (size == 0) return;
  const Problem<Mean> problem(call, shape);
  const PairField<Mean> future(call, shape, "future", Extent::kBroadcast);
  const Words within(call, "within", shape, length, width), place(call, "series", shape, 1, 1);
  std::vector<PathPart> parts{PathPart(call, "", shape)};
  if (kParts<Mean> == 2) parts.emplace_back(call, ".imag", shape);
  const auto order = by_posterior(call, shape);

  // Whole rows of about this many numbers are drawn, and then accumulated while they are in cache.
  constexpr Index kBlock = 2048;
  constexpr double kOperations = 150;
  const Index block = ceil_div(kBlock, width) * width, count = series_in(shape);
  call.for_each(count, kOperations * count * ceil_div(size, kLanes), [&](Index start, Index stop) {
    const StepLaws<Mean> laws(length, width);
    for (Index item = start; item < stop; ++item) {
      const Index path = order[item].second;
      if (item == start || order[item].first != order[item - 1].first) {
        const Tile whole{path, 0, width, length};
        laws.find(problem[whole], future[whole]);
      }
      Real *re = parts.front().paths + path * size, *im = parts.back().paths + path * size;
      for (Index first = 0; first < size; first += block) {
        const Index end = std::min(first + block, size), from = std::max(first, width);
        for (int part = 0; part < kParts<Mean>; ++part) {
          const Key key{*parts[part].key_first[path], *parts[part].key_second[path]};
          draw(key, *place[path], within[path], laws.mean(part), laws.deviation(), first, end,
               part ? im : re);
        }
        if constexpr (kParts<Mean> == 1) {
          accumulate(laws.multiplier(0), width, from, end, re);
        } else {
          accumulate(laws.multiplier(0), laws.multiplier(1), width, from, end, re, im);
        }
      }
    }
  });
}
