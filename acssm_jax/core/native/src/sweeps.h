// The two sweeps of posterior.py, vectorised over the coordinates. With no potentials, the forward
// one is `moments_scan`.

// A mean and a variance, or a likelihood's pull and precision.
template <typename Mean>
struct Pair {
  Mean first;
  Vec second;

  ACSSM_INLINE Pair operator+(const Pair& other) const {
    return {first + other.first, second + other.second};
  }
};

template <typename Mean>
struct PairRows {
  Rows<Mean> first;
  Rows<Vec> second;

  ACSSM_INLINE Pair<Mean> operator[](const Cell& cell) const { return {first[cell], second[cell]}; }
  ACSSM_INLINE bool present() const { return first.present && second.present; }
  ACSSM_INLINE void set(const Cell& cell, const Pair<Mean>& pair) const {
    first.set(cell, pair.first);
    second.set(cell, pair.second);
  }
};

// The arrays `name.first` and `name.second`.
template <typename Mean>
struct PairField {
  PairField(const Call& call, const Shape& shape, const std::string& name, Extent extent)
      : first(call, shape, name + ".first", extent),
        second(call, shape, name + ".second", extent) {}

  bool present() const { return first.present() && second.present(); }
  PairRows<Mean> operator[](const Tile& tile) const { return {first[tile], second[tile]}; }

  Field<Mean> first;
  Field<Vec> second;
};

// One series of the arguments of `condition`.
template <typename Mean>
struct Series {
  Rows<Vec> dt, diffusion;
  Rows<Mean> decay, control;
  PairRows<Mean> initial, potentials;

  ACSSM_INLINE Step<Mean> step(const Cell& cell) const {
    return Step<Mean>({dt[cell], decay[cell], control[cell], diffusion[cell]});
  }

  // Behind a precision of zero the mean may be anything, NaN included.
  ACSSM_INLINE Pair<Mean> potential(const Cell& cell) const {
    const auto [target, precision] = potentials[cell];
    return {where(precision != 0, target, Mean{}), precision};
  }
};

template <typename Mean>
struct Problem {
  // The results' shape is that of `filtered` or, in a call without it, of `smoothed` or `future`.
  static Shape shape_of(const Call& call) {
    for (const char* name : {"filtered.second", "smoothed.second", "future.second"}) {
      if (const Array* array = call.optional(name, kReal)) return array->shape;
    }
    refuse("filtered", "is missing");
  }

  explicit Problem(const Call& call) : Problem(call, shape_of(call)) {}

  Problem(const Call& call, const Shape& results)
      : shape(results),
        dt(call, shape, "dt", Extent::kBroadcast),
        diffusion(call, shape, "diffusion", Extent::kBroadcast),
        decay(call, shape, "decay", Extent::kBroadcast),
        control(call, shape, "control", Extent::kBroadcast),
        initial(call, shape, "initial", Extent::kBroadcast),
        potentials(call, shape, "potentials", Extent::kBroadcast) {
    if (shape[shape.size() - 2] == 0) refuse("a series", "must have a row");
  }

  Series<Mean> operator[](const Tile& tile) const {
    return {dt[tile], diffusion[tile], decay[tile], control[tile], initial[tile], potentials[tile]};
  }

  const Shape shape;
  const Field<Vec> dt, diffusion;
  const Field<Mean> decay, control;
  const PairField<Mean> initial, potentials;
};

template <typename Mean>
ACSSM_INLINE Pair<Mean> advance(const Transition<Mean>& step, const Pair<Mean>& law) {
  return {step.multiplier * law.first + step.offset, step.retention * law.second + step.noise};
}

// Bayes' rule: `law` times a likelihood of this pull and precision.
template <typename Mean>
ACSSM_INLINE Pair<Mean> tilt(const Pair<Mean>& law, const Pair<Mean>& likelihood) {
  const Vec kept = 1 / (1 + law.second * likelihood.second), var = law.second * kept;
  return {kept * law.first + var * likelihood.first, var};
}

template <typename Mean>
ACSSM_INLINE Pair<Mean> as_information(const Pair<Mean>& potential) {
  return {potential.second * potential.first, potential.second};
}

// The log density of a potential's mean, given the law that the earlier ones predict.
template <typename Mean>
ACSSM_INLINE Vec log_surprise(const Pair<Mean>& predicted, const Pair<Mean>& potential) {
  const Vec precision = potential.second / (1 + predicted.second * potential.second);
  const Mean error = potential.first - predicted.first;
  const Vec normaliser = precision == 0 ? splat(1) : precision * Real(0.5 / kPi);
  return Real(0.5) * (Real(kParts<Mean>) * log(normaliser) - precision * dot(error, error));
}

template <typename Mean, bool kObserved>
void filter(const Tile tile, const Series<Mean> series, const PairRows<Mean> filtered,
            const Rows<Vec> evidence) {
  Pair<Mean> laws[kTileVectors];
  Total<Vec> total(evidence, tile);
  ACSSM_FOR_CELLS (cell, tile, 0) laws[cell.slot] = series.initial[cell];
  for (Index row = 0; row < tile.length; ++row) {
    ACSSM_FOR_CELLS (cell, tile, row) {
      Pair<Mean> law = advance(series.step(cell), laws[cell.slot]);
      if constexpr (kObserved) {
        const Pair<Mean> potential = series.potential(cell);
        if (evidence.present) total.add(cell, log_surprise(law, potential), true);
        law = tilt(law, as_information(potential));
      }
      laws[cell.slot] = law;
      filtered.set(cell, law);
    }
  }
  total.finish();
}

// `smoothed` may be the same array as `filtered`.
template <typename Mean>
void smooth(const Tile tile, const Series<Mean> series, const PairRows<Mean> filtered,
            const PairRows<Mean> smoothed, const PairRows<Mean> future) {
  Pair<Mean> later[kTileVectors];
  ACSSM_FOR_CELLS (cell, tile, 0) later[cell.slot] = Pair<Mean>{};
  for (Index row = tile.length - 1; row >= 0; --row) {
    ACSSM_FOR_CELLS_BACKWARDS (cell, tile, row) {
      if (future.present()) future.set(cell, later[cell.slot]);
      if (smoothed.present()) smoothed.set(cell, tilt(filtered[cell], later[cell.slot]));
      const Step<Mean> step = series.step(cell);
      const auto [pull, precision] = later[cell.slot] + as_information(series.potential(cell));
      const Vec kept = 1 / (1 + step.noise * precision);
      later[cell.slot] = {conj(step.multiplier) * (kept * (pull - precision * step.offset)),
                          step.retention * (precision * kept)};
    }
  }
}

// About how many operations a sweep spends on one real number.
constexpr double kSweepOperations = 60;

template <typename Mean>
void sweeps(const Call& call) {
  const Problem<Mean> problem(call);
  const Shape& shape = problem.shape;
  const PairField<Mean> filtered(call, shape, "filtered", Extent::kFull);
  const PairField<Mean> smoothed(call, shape, "smoothed", Extent::kFull);
  const PairField<Mean> future(call, shape, "future", Extent::kFull);
  const Field<Vec> evidence(call, shape, "evidence", Extent::kOneRow);
  // If only the smoothed moments are wanted, the filter's wait in their place.
  const PairField<Mean>& forward = filtered.present() ? filtered : smoothed;
  const auto run_filter = problem.potentials.present() ? filter<Mean, true> : filter<Mean, false>;
  for_each_tile(call, shape, kSweepOperations * kParts<Mean>, [&](const Tile& tile) {
    const Series<Mean> series = problem[tile];
    if (forward.present()) run_filter(tile, series, forward[tile], evidence[tile]);
    if (smoothed.present() || future.present()) {
      smooth(tile, series, forward[tile], smoothed[tile], future[tile]);
    }
  });
}
