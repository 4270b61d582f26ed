// Paths of `x <- multiplier * x + mean + std * noise`, with the noise of `jax.random.normal`: see
// paths.py. A series is one flat run of numbers here, so vectors are full however narrow its rows.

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
  Vec root;
  for (Index lane = 0; lane < kLanes; ++lane) root[lane] = std::sqrt(w[lane]);
  return (far ? polynomial(kTails, root - 3) : centre) * x;
}

ACSSM_INLINE Vec normal_at(Key key, Bits place) {
  const Vec unit = (Vec)(threefry(key, place) >> (32 - kMantissaBits) | (Bits)splat(1)) - 1;
  constexpr Real kLowest = std::numeric_limits<Real>::epsilon() / 2 - 1;
  return Real(1.41421356237309505) * inverse_erf(2 * unit + kLowest);
}

// An array whose last two axes are `rows` and `columns`, and whose others broadcast to `shape`'s.
template <typename Element>
class Runs {
 public:
  Runs(const Call& call, const std::string& name, const Shape& shape, Index rows, Index columns)
      : array_(call.required(name, std::is_same_v<Element, Real> ? kReal : Type::kUint32)),
        shape_(shape) {
    const bool fits = array_.from_end(2) == rows && array_.from_end(1) == columns;
    if (!fits || !broadcasts(array_.shape, shape)) refuse(name, "has the wrong shape");
  }

  const Element* operator[](Index series) const {
    return static_cast<const Element*>(array_.data) + start_of(series, array_.shape, shape_);
  }

 private:
  const Array& array_;
  const Shape& shape_;
};

// The real or the imaginary parts of the arrays that have both.
struct PathPart {
  PathPart(const Call& call, const std::string& part, const Shape& shape, Index rows, Index columns)
      : multiplier(call, "multiplier" + part, shape, rows, columns),
        mean(call, "mean" + part, shape, rows, columns),
        key_first(call, "key.first" + part, shape, 1, 1),
        key_second(call, "key.second" + part, shape, 1, 1),
        paths(static_cast<Real*>(call.required("paths" + part, kReal, shape))) {}

  Runs<Real> multiplier, mean;
  Runs<Word> key_first, key_second;
  Real* paths;
};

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

void paths(const Call& call) {
  if (!kSingle) refuse("paths", "must be float32");
  const Shape& shape = call.required("paths", kReal).shape;
  const Index length = shape[shape.size() - 2], width = shape.back(), size = length * width;
  if (size == 0) return;
  const Runs<Real> std(call, "std", shape, length, width);
  const Runs<Word> within(call, "within", shape, length, width), place(call, "series", shape, 1, 1);
  std::vector<PathPart> parts{PathPart(call, "", shape, length, width)};
  if (call.optional("paths.imag", kReal)) parts.emplace_back(call, ".imag", shape, length, width);

  // Whole rows of about this many numbers are drawn, and then accumulated while they are in cache.
  constexpr Index kBlock = 2048;
  constexpr double kOperations = 150;
  const Index block = ceil_div(kBlock, width) * width, count = series_in(shape);
  call.for_each(count, kOperations * count * ceil_div(size, kLanes), [&](Index series, Index last) {
    for (; series < last; ++series) {
      for (Index first = 0; first < size; first += block) {
        const Index end = std::min(first + block, size), from = std::max(first, width);
        for (const PathPart& part : parts) {
          draw({*part.key_first[series], *part.key_second[series]}, *place[series], within[series],
               part.mean[series], std[series], first, end, part.paths + series * size);
        }
        const PathPart &re = parts.front(), &im = parts.back();
        if (parts.size() == 1) {
          accumulate(re.multiplier[series], width, from, end, re.paths + series * size);
        } else {
          accumulate(re.multiplier[series], im.multiplier[series], width, from, end,
                     re.paths + series * size, im.paths + series * size);
        }
      }
    }
  });
}
