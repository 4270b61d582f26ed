// The bank of Kalman filters that filter_bank.py defines, four filters to a vector.
// It has a C interface and needs neither Python's headers nor JAX's. The caller checks the shapes.

#include <algorithm>
#include <cmath>
#include <cstdint>
#include <cstring>
#include <new>
#include <vector>

namespace {

using Index = std::int64_t;
constexpr int kLanes = 4;
constexpr Index kLevel = 0, kSlope = 1, kMemory = 2, kFirstCoefficient = 3;
constexpr double kFewestErrors = 4.0, kSmallDecay = 1e-3;

// One number for each of four filters. The compiler turns the loops into vector instructions.
struct alignas(32) Lanes {
  double at[kLanes];
  Lanes(double value = 0) { std::fill(at, at + kLanes, value); }
};

#define LANEWISE(op)                                                             \
  inline Lanes operator op(const Lanes& a, const Lanes& b) {                     \
    Lanes result;                                                                \
    for (int l = 0; l < kLanes; ++l) result.at[l] = a.at[l] op b.at[l];          \
    return result;                                                               \
  }                                                                              \
  inline void operator op##=(Lanes& a, const Lanes& b) {                         \
    for (int l = 0; l < kLanes; ++l) a.at[l] op## = b.at[l];                     \
  }
LANEWISE(+)
LANEWISE(-)
LANEWISE(*)

// The rows of `Bank`, in its order.
enum Setting {
  kLevelDiffusion, kSlopeDiffusion, kSlopeRate, kMemoryVariance, kMemoryRate,
  kNoiseVariance, kOutlierThreshold, kDiscount, kCoefficientDiffusion
};

// The exact transition over `dt`, and the covariance that it adds.
struct Transition {
  double dt = -1;
  Lanes reach, slope_kept, memory_kept, level_noise, cross_noise, slope_noise, memory_noise;

  void set(const Lanes* bank, double new_dt) {
    if (new_dt == dt) return;
    dt = new_dt;
    for (int l = 0; l < kLanes; ++l) {
      const double rate = bank[kSlopeRate].at[l], diffusion = bank[kSlopeDiffusion].at[l];
      const double decay = rate * dt, lost = -std::expm1(-decay), lost_twice = lost * (2 - lost);
      const double wander = decay < kSmallDecay
                                ? dt * dt * dt * (1.0 / 3 - decay / 4)
                                : (decay - 2 * lost + lost_twice / 2) / (rate * rate * rate);
      const double kept = std::exp(-bank[kMemoryRate].at[l] * dt);
      reach.at[l] = lost / rate;
      slope_kept.at[l] = 1 - lost;
      memory_kept.at[l] = kept;
      level_noise.at[l] = bank[kLevelDiffusion].at[l] * dt + diffusion * wander;
      cross_noise.at[l] = diffusion * reach.at[l] * reach.at[l] / 2;
      slope_noise.at[l] = diffusion * lost_twice / (2 * rate);
      memory_noise.at[l] = bank[kMemoryVariance].at[l] * (1 - kept * kept);
    }
  }
};

// Uneven times mostly repeat a few hundred gaps, so transitions are kept by a hash of `dt`.
class Transitions {
 public:
  const Transition& over(const Lanes* bank, double dt) {
    std::uint64_t bits;
    std::memcpy(&bits, &dt, sizeof bits);
    Transition& kept = kept_[bits * kHashFactor >> (64 - kHashBits)];
    kept.set(bank, dt);
    return kept;
  }

 private:
  static constexpr int kHashBits = 7;
  static constexpr std::uint64_t kHashFactor = 0x9E3779B97F4A7C15;  // 2^64 over the golden ratio
  std::vector<Transition> kept_{std::size_t{1} << kHashBits};
};

// Four filters. Of the symmetric covariance, only the lower triangle is kept, row after row.
struct Filters {
  Index size;
  std::vector<Lanes> mean, triangle;
  Lanes count, error, log_width;
  bool started;

  Filters(Index size, bool started)
      : size(size), mean(size), triangle(size * (size + 1) / 2), started(started) {}

  Lanes* row(Index i) { return &triangle[i * (i + 1) / 2]; }

  void advance(const Lanes* bank, const Transition& step) {
    mean[kLevel] += step.reach * mean[kSlope];
    mean[kSlope] *= step.slope_kept;
    mean[kMemory] *= step.memory_kept;
    Lanes &level = row(kLevel)[kLevel], &both = row(kSlope)[kLevel], &slope = row(kSlope)[kSlope];
    level += step.reach * (2 * both + step.reach * slope) + step.level_noise;
    both = step.slope_kept * (both + step.reach * slope) + step.cross_noise;
    slope = step.slope_kept * step.slope_kept * slope + step.slope_noise;
    for (Index i = kMemory; i < size; ++i) {
      Lanes* entries = row(i);
      entries[kLevel] += step.reach * entries[kSlope];
      entries[kSlope] *= step.slope_kept;
      entries[kMemory] *= step.memory_kept;
      if (i > kMemory) entries[i] += bank[kCoefficientDiffusion + i - kFirstCoefficient] * step.dt;
    }
    for (Index j = 0; j <= kMemory; ++j) row(kMemory)[j] *= step.memory_kept;
    row(kMemory)[kMemory] += step.memory_noise;
  }

  // The mean and variance of `readout . state`. `cross` gets its covariance with the state.
  void read_out(const Lanes* readout, Lanes* cross, Lanes& expected, Lanes& variance) {
    for (Index i = 0; i < size; ++i) {
      const Lanes *entries = row(i), weight = readout[i];
      Lanes sum = entries[i] * weight;
      for (Index j = 0; j < i; ++j) {
        sum += entries[j] * readout[j];
        cross[j] += entries[j] * weight;
      }
      cross[i] = sum;
    }
    expected = variance = 0;
    for (Index i = 0; i < size; ++i) {
      expected += readout[i] * mean[i];
      variance += readout[i] * cross[i];
    }
  }

  // The first observation pins a diffuse level.
  void start(const Lanes& surprise, const Lanes& variance, const Lanes* cross) {
    mean[kLevel] = surprise;
    for (Index i = 1; i < size; ++i) row(i)[kLevel] = 0 - cross[i];
    row(kLevel)[kLevel] = variance;
    started = true;
  }

  void update(const Lanes* bank, const Lanes& surprise, const Lanes& variance, const Lanes* cross,
              double log_unit) {
    Lanes precision, new_error, new_log_width;
    for (int l = 0; l < kLanes; ++l) {
      const double size_now = std::fabs(surprise.at[l]) / std::sqrt(variance.at[l]);
      const double usual = bank[kOutlierThreshold].at[l] * error.at[l], seen = count.at[l];
      const bool outlying = seen >= kFewestErrors && usual > 0 && size_now * seen > usual;
      precision.at[l] = 1 / (variance.at[l] * (outlying ? size_now * seen / usual : 1));
      new_error.at[l] = size_now;
      new_log_width.at[l] = std::log(variance.at[l]) / 2 + log_unit;
    }
    count = bank[kDiscount] * count + 1;
    error = bank[kDiscount] * error + new_error;
    log_width = bank[kDiscount] * log_width + new_log_width;
    for (Index i = 0; i < size; ++i) {
      const Lanes gain = cross[i] * precision;
      Lanes* entries = row(i);
      mean[i] += gain * surprise;
      for (Index j = 0; j <= i; ++j) entries[j] -= gain * cross[j];
    }
  }
};

struct Arguments {
  Index filters, size, series, queries, started;
  const Index *offsets, *query_offsets, *stop;
  const double *bank, *dt, *value, *log_unit, *design, *lead, *query_design;
  double *state, *results;
};

// Runs the four filters from `first` on. Lanes past the last filter repeat it, and are not stored.
class Group {
 public:
  Group(const Arguments& a, Index first)
      : a_(a), first_(first), coefficients_(a.size - kFirstCoefficient),
        bank_(kCoefficientDiffusion + coefficients_), readout_(a.size), cross_(a.size),
        now_(a.size, a.started != 0) {
    for (Index i = 0; i < kCoefficientDiffusion + coefficients_; ++i) bank_[i] = load(a.bank, i);
    each_number([&](Lanes& number, Index at) { number = load(a.state, at); });
  }

  void run() {
    const Filters initial = now_;
    for (Index series = 0; series < a_.series; ++series) {
      now_ = initial;
      Index query = a_.query_offsets[series];
      const Index end = a_.offsets[series + 1];
      for (Index row = a_.offsets[series]; row <= end; ++row) {
        while (query < a_.query_offsets[series + 1] && a_.stop[query] == row) forecast(query++);
        // Only the last series' final state is returned, so the others stop at their last query.
        if (query == a_.query_offsets[series + 1] && series + 1 < a_.series) break;
        if (row < end) observe(row);
      }
    }
    each_number([&](Lanes& number, Index at) { store(number, a_.state, at); });
  }

 private:
  Lanes load(const double* rows, Index row) const {
    Lanes result;
    for (int l = 0; l < kLanes; ++l)
      result.at[l] = rows[row * a_.filters + std::min(first_ + l, a_.filters - 1)];
    return result;
  }

  void store(const Lanes& lanes, double* rows, Index row) const {
    for (int l = 0; l < kLanes && first_ + l < a_.filters; ++l)
      rows[row * a_.filters + first_ + l] = lanes.at[l];
  }

  // Visits each number of the state, with its row in the caller's array.
  template <typename Visit>
  void each_number(Visit visit) {
    Index at = 0;
    for (Lanes& number : now_.mean) visit(number, at++);
    for (Index i = 0; i < a_.size; ++i)
      for (Index j = 0; j < a_.size; ++j) visit(now_.row(std::max(i, j))[std::min(i, j)], at++);
    for (Lanes* number : {&now_.count, &now_.error, &now_.log_width}) visit(*number, at++);
  }

  void set_readout(const Lanes& slope, const Lanes& memory, const double* design, Index row) {
    readout_[kLevel] = 1;
    readout_[kSlope] = slope;
    readout_[kMemory] = memory;
    for (Index k = 0; k < coefficients_; ++k)
      readout_[kFirstCoefficient + k] = design[row * coefficients_ + k];
  }

  void observe(Index row) {
    if (now_.started) now_.advance(bank_.data(), transitions_.over(bank_.data(), a_.dt[row]));
    Lanes expected, variance;
    set_readout(0, 1, a_.design, row);
    now_.read_out(readout_.data(), cross_.data(), expected, variance);
    variance += bank_[kNoiseVariance];
    const Lanes surprise = a_.value[row] - expected;
    if (now_.started) now_.update(bank_.data(), surprise, variance, cross_.data(), a_.log_unit[row]);
    else now_.start(surprise, variance, cross_.data());
  }

  // The transition goes into the readout, so that the state need not be copied.
  void forecast(Index query) {
    const Transition& ahead = transitions_.over(bank_.data(), now_.started ? a_.lead[query] : 0);
    Lanes expected, variance;
    set_readout(ahead.reach, ahead.memory_kept, a_.query_design, query);
    now_.read_out(readout_.data(), cross_.data(), expected, variance);
    variance += bank_[kNoiseVariance] + ahead.level_noise + ahead.memory_noise;
    for (Index k = 0; k < coefficients_; ++k) {
      const Lanes& weight = readout_[kFirstCoefficient + k];
      variance += weight * weight * bank_[kCoefficientDiffusion + k] * ahead.dt;
    }
    Index part = 0;
    for (const Lanes* result : {&expected, &variance, &now_.count, &now_.error, &now_.log_width})
      store(*result, a_.results, part++ * a_.queries + query);
  }

  const Arguments& a_;
  const Index first_, coefficients_;
  std::vector<Lanes> bank_, readout_, cross_;
  Filters now_;
  Transitions transitions_;
};

#if defined(__x86_64__)
// `flatten` compiles all that this calls for the same instructions.
__attribute__((target("avx2,fma"), flatten)) void run_with_avx2(Group& group) { group.run(); }
#endif

void run_group(Group& group) {
#if defined(__x86_64__)
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) return run_with_avx2(group);
#endif
  group.run();
}

}  // namespace

// Returns 0, or 1 if memory ran out.
extern "C" __attribute__((visibility("default"))) int acssm_run_filter_bank(
    Index filters, Index size, Index series, Index queries, Index started, const Index* offsets,
    const Index* query_offsets, const Index* stop, const double* bank, const double* dt,
    const double* value, const double* log_unit, const double* design, const double* lead,
    const double* query_design, double* state, double* results) {
  const Arguments arguments{filters, size,  series,   queries, started, offsets,      query_offsets,
                            stop,    bank,  dt,       value,   log_unit, design,      lead,
                            query_design, state, results};
  try {
    for (Index first = 0; first < filters; first += kLanes) {
      Group group(arguments, first);
      run_group(group);
    }
  } catch (const std::bad_alloc&) {
    return 1;
  }
  return 0;
}
