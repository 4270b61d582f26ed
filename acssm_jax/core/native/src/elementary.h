// exp, log, sine and cosine of a vector: a reduction of the argument, then a Taylor polynomial.
// Constants are split in parts whose products with a whole number are exact (Cody and Waite, 1980).

constexpr int kMantissaBits = std::numeric_limits<Real>::digits - 1;
constexpr Word kExponentBias = std::numeric_limits<Real>::max_exponent - 1;
// Adding this rounds to a whole number, which the sum's lowest bits then hold.
constexpr Real kRounder = Real(Word(3) << (kMantissaBits - 1));
constexpr double kLog2 = 0.693147180559945309417, kPi = 3.14159265358979323846;

// The sum over `k < kTerms` of `x^k / (kFirst + kStride * k)!`.
template <int kFirst, int kStride, int kTerms, typename Number>
ACSSM_INLINE Number factorial_series(Number x) {
  double factorial = 1;
  ACSSM_UNROLL for (int factor = 2; factor <= kFirst; ++factor) factorial *= factor;
  const Vec coefficient = splat(Real(1 / factorial));
  if constexpr (kTerms == 1) {
    return plus_real(Number{}, coefficient);
  } else {
    return plus_real(x * factorial_series<kFirst + kStride, kStride, kTerms - 1>(x), coefficient);
  }
}

// `(exp(x) - 1 - x) / x^2`, to full precision where `|x| < log(2) / 2`.
template <typename Number>
ACSSM_INLINE Number exp_remainder(Number x) {
  return factorial_series<2, 1, kSingle ? 6 : 12>(x);
}

// `x = doublings * log(2) + rest`, and `scale = 2^doublings`, which may be zero or infinite.
struct Reduced {
  Vec doublings, scale, rest;
};

ACSSM_INLINE Reduced reduce_exponent(Vec x) {
  constexpr Real kHigh = kSingle ? 0.693359375 : 0.693145751953125;
  constexpr Real kLow = kSingle ? -2.12194440054690583e-4 : 1.42860682030941723212e-6;
  x = at_least(x, splat(Real(-kLog2 * kExponentBias)));
  x = at_most(x, splat(Real(kLog2 * (kExponentBias + 1))));
  const Vec rounded = x * Real(1 / kLog2) + kRounder, doublings = rounded - kRounder;
  const Vec scale = (Vec)(((Bits)rounded + kExponentBias) << kMantissaBits);
  return {doublings, scale, (x - doublings * kHigh) - doublings * kLow};
}

ACSSM_INLINE Vec exp(Vec x) {
  const Reduced reduced = reduce_exponent(x);
  return reduced.scale * factorial_series<0, 1, kSingle ? 8 : 14>(reduced.rest);
}

// With `x = 2^e * m` and `s = (m - 1) / (m + 1)`, `log(x) = e log(2) + 2 (s + s^3 / 3 + ...)`.
ACSSM_INLINE Vec log(Vec x) {
  constexpr Real kRootOfHalf = Real(0.707106781186547524);
  const Bits one = (Bits)splat(1);
  const Bits biased = ((Bits)x + (one - (Bits)splat(kRootOfHalf))) >> kMantissaBits;
  const Vec mantissa = (Vec)((Bits)x - (biased << kMantissaBits) + one);
  const Vec exponent = (Vec)((Bits)splat(kRounder) + biased) - (kRounder + Real(kExponentBias));
  const Vec s = (mantissa - 1) / (mantissa + 1);
  Vec series{};
  ACSSM_UNROLL for (int power = kSingle ? 9 : 21; power > 0; power -= 2) {
    series = series * (s * s) + Real(2.0 / power);
  }
  const Vec usual = exponent * Real(kLog2) + s * series;
  const Vec below = x == 0 ? splat(-kInfinity) : splat(std::numeric_limits<Real>::quiet_NaN());
  return x > 0 ? (x < kInfinity ? usual : x) : below;
}

__attribute__((noinline, cold)) void rotation_by_lane(const Real* angle, Real* cosine, Real* sine) {
  for (Index lane = 0; lane < kLanes; ++lane) {
    cosine[lane] = std::cos(angle[lane]);
    sine[lane] = std::sin(angle[lane]);
  }
}

// `cos(angle) + i sin(angle)`.
ACSSM_INLINE Complex rotation(Vec angle) {
  // A quarter turn in three parts, and the angle up to which they reduce it without loss.
  constexpr Real kHigh = kSingle ? 1.5703125 : 1.57079632673412561417;
  constexpr Real kMiddle = kSingle ? 4.837512969970703125e-4 : 6.07710050630396597660e-11;
  constexpr Real kLow = kSingle ? 7.54978995489188216e-8 : 2.02226624879595063154e-21;
  constexpr Real kLargest = kSingle ? 8192 : 1e6;
  constexpr int kTerms = kSingle ? 5 : 9, kSignBit = 8 * sizeof(Real) - 1;

  const Vec rounded = angle * Real(2 / kPi) + kRounder, quarters = rounded - kRounder;
  const Vec rest = ((angle - quarters * kHigh) - quarters * kMiddle) - quarters * kLow;
  const Vec cosine = factorial_series<0, 2, kTerms>(-rest * rest);
  const Vec sine = rest * factorial_series<1, 2, kTerms>(-rest * rest);
  const Bits quadrant = (Bits)rounded;
  const Mask odd = (Mask)((quadrant & 1) != 0);
  const Complex near{(Vec)((Bits)(odd ? sine : cosine) ^ ((quadrant + 1) >> 1 << kSignBit)),
                     (Vec)((Bits)(odd ? cosine : sine) ^ (quadrant >> 1 << kSignBit))};

  const Mask large = angle * angle > kLargest * kLargest;
  if (!any(large)) return near;
  Real angles[kLanes], cosines[kLanes], sines[kLanes];
  store(angles, angle);
  rotation_by_lane(angles, cosines, sines);
  return where(large, Complex{load(cosines), load(sines)}, near);
}
