// One register of real numbers, and a pair of them as complex numbers.

constexpr bool kSingle = sizeof(Real) == 4;
constexpr Type kReal = kSingle ? Type::kFloat32 : Type::kFloat64;
constexpr Index kLanes = ACSSM_VECTOR_BYTES / sizeof(Real);
constexpr Real kInfinity = std::numeric_limits<Real>::infinity();

using Word = std::conditional_t<kSingle, std::uint32_t, std::uint64_t>;
typedef Real Vec __attribute__((vector_size(ACSSM_VECTOR_BYTES)));
typedef Word Bits __attribute__((vector_size(ACSSM_VECTOR_BYTES)));
typedef Real UnalignedVec __attribute__((vector_size(ACSSM_VECTOR_BYTES), aligned(sizeof(Real))));
// What comparing two vectors gives. `mask ? a : b` chooses lane by lane.
using Mask = decltype(Vec{} < Vec{});

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }

ACSSM_INLINE Vec splat(Real value) { return value - Vec{}; }
ACSSM_INLINE Vec load(const Real* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
ACSSM_INLINE void store(Real* to, Vec value) { *reinterpret_cast<UnalignedVec*>(to) = value; }

// Loads into a register. GCC would otherwise load the vector again for each of its uses.
ACSSM_INLINE Vec load_once(const Real* from) {
  Vec value = load(from);
#if defined(ACSSM_TARGET) && !defined(__clang__)
  asm("" : "+v"(value));
#endif
  return value;
}

ACSSM_INLINE Vec lane_numbers() {
  Vec numbers{};
  for (Index lane = 0; lane < kLanes; ++lane) numbers[lane] = Real(lane);
  return numbers;
}

// A bit for each 4 bytes of the first `count` numbers.
constexpr std::uint16_t first_floats(Index count) {
  return std::uint16_t((1u << (count * sizeof(Real) / sizeof(float))) - 1);
}

// Reads `count` numbers and no more. The other lanes are zero.
ACSSM_INLINE Vec load(const Real* from, Index count) {
  if (count >= kLanes) return load(from);
#if defined(ACSSM_TARGET) && ACSSM_VECTOR_BYTES == 64
  return (Vec)_mm512_maskz_loadu_ps(first_floats(count), from);
#elif defined(ACSSM_TARGET)
  const Mask inside = lane_numbers() < Real(count);
  return (Vec)_mm256_maskload_ps(reinterpret_cast<const float*>(from), (__m256i)inside);
#else
  Vec value{};
  for (Index lane = 0; lane < kLanes - 1; ++lane) value[lane] = lane < count ? from[lane] : 0;
  return value;
#endif
}

// Writes `count` numbers and no more. AVX2's masked store is slow on AMD's CPUs, so without AVX-512
// it writes them in powers of two.
ACSSM_INLINE void store(Real* to, Vec value, Index count) {
  if (count >= kLanes) return store(to, value);
#if defined(ACSSM_TARGET) && ACSSM_VECTOR_BYTES == 64
  _mm512_mask_storeu_ps(to, first_floats(count), (__m512)value);
#else
  Real lanes[kLanes];
  store(lanes, value);
  Index done = 0;
  ACSSM_UNROLL for (Index size = kLanes / 2; size > 0; size /= 2) {
    if (!(count & size)) continue;
    std::memcpy(to + done, lanes + done, size * sizeof(Real));
    done += size;
  }
#endif
}

ACSSM_INLINE bool any(Mask mask) {
  std::uint64_t words[sizeof(Mask) / sizeof(std::uint64_t)], found = 0;
  std::memcpy(words, &mask, sizeof(Mask));
  ACSSM_UNROLL for (const std::uint64_t word : words) found |= word;
  return found;
}

ACSSM_INLINE Real sum(Vec value) {
  typedef Real Narrow __attribute__((vector_size(16)));
  Narrow parts[ACSSM_VECTOR_BYTES / 16];
  std::memcpy(parts, &value, sizeof(value));
  Narrow total = parts[0];
  ACSSM_UNROLL for (int part = 1; part < ACSSM_VECTOR_BYTES / 16; ++part) total += parts[part];
  constexpr int kLast = 16 / sizeof(Real) - 1;
  return kSingle ? (total[0] + total[1]) + (total[kLast - 1] + total[kLast]) : total[0] + total[1];
}

// Both keep a NaN in `value`.
ACSSM_INLINE Vec at_least(Vec value, Vec floor) { return floor > value ? floor : value; }
ACSSM_INLINE Vec at_most(Vec value, Vec ceiling) { return ceiling < value ? ceiling : value; }

struct Complex {
  Vec re, im;
};

ACSSM_INLINE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
ACSSM_INLINE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
ACSSM_INLINE Complex operator-(Complex a) { return {-a.re, -a.im}; }
ACSSM_INLINE Complex operator*(Vec a, Complex b) { return {a * b.re, a * b.im}; }
ACSSM_INLINE Complex operator*(Complex a, Complex b) {
  return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re};
}

// Each of these has a real and a complex form, so that one template serves both kinds of mean.
ACSSM_INLINE Vec conj(Vec a) { return a; }
ACSSM_INLINE Complex conj(Complex a) { return {a.re, -a.im}; }
ACSSM_INLINE Vec real(Vec a) { return a; }
ACSSM_INLINE Vec real(Complex a) { return a.re; }
ACSSM_INLINE Vec dot(Vec a, Vec b) { return a * b; }
ACSSM_INLINE Vec dot(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }
ACSSM_INLINE Vec plus_real(Vec a, Vec b) { return a + b; }
ACSSM_INLINE Complex plus_real(Complex a, Vec b) { return {a.re + b, a.im}; }
ACSSM_INLINE Vec where(Mask mask, Vec a, Vec b) { return mask ? a : b; }
ACSSM_INLINE Complex where(Mask mask, Complex a, Complex b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}

// How many real numbers make one coordinate.
template <typename Mean>
constexpr int kParts = sizeof(Mean) / sizeof(Vec);
