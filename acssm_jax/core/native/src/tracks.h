// The law of stationary coordinates at any time between their rows: `Track.at` in nn/tracks.py.

// A step of a process whose variance stays 1, so that `retention + noise = 1`.
template <typename Mean>
struct StationaryStep : Transition<Mean> {
  ACSSM_INLINE StationaryStep(Vec length, Mean decay) : dt(length) {
    const Vec exponent = dt * real(decay);
    const Decayed<Vec> damping = decayed(exponent);
    this->multiplier = rotated(dt * decay, damping).kept;
    this->offset = Mean{};
    this->retention = damping.kept * damping.kept;
    this->noise = exponent * damping.phi * (1 + damping.kept);
  }

  // `d_noise` includes the noise's effect on the retention.
  ACSSM_INLINE Mean d_decay(Mean d_multiplier, Vec d_noise) const {
    return dt * plus_real(-conj(this->multiplier) * d_multiplier, 2 * this->retention * d_noise);
  }

  Vec dt;
};

// One step of the Rauch-Tung-Striebel smoother, from the next row back to a query.
template <typename Mean>
struct StepBack {
  ACSSM_INLINE StepBack(const StationaryStep<Mean>& onward, const Pair<Mean>& law,
                        const Pair<Mean>& next_law)
      : step(onward), here(law), next(next_law) {
    const Pair<Mean> predicted = advance(step, here);
    inverse = 1 / predicted.second;
    share = here.second * inverse;
    miss = next.first - predicted.first;
  }

  ACSSM_INLINE Pair<Mean> smoothed() const {
    return {here.first + share * (conj(step.multiplier) * miss),
            share * (step.noise + share * step.retention * next.second)};
  }

  struct Adjoint {
    Pair<Mean> d_here, d_next;
    Mean d_decay;
  };

  ACSSM_INLINE Adjoint adjoint(const Pair<Mean>& d) const {
    const Mean moved = step.multiplier * d.first, d_miss = share * moved;
    const Vec d_share =
        dot(moved, miss) + d.second * (step.noise + 2 * share * step.retention * next.second);
    const Mean d_multiplier = share * (conj(d.first) * miss) - conj(here.first) * d_miss;
    const Vec d_noise =
        share * (d.second * (1 - share * next.second) - d_share * inverse * (1 - here.second));
    return {{d.first - conj(step.multiplier) * d_miss, d_share * inverse * (step.noise * inverse)},
            {d_miss, d.second * share * share * step.retention},
            step.d_decay(d_multiplier, d_noise)};
  }

  StationaryStep<Mean> step;
  Pair<Mean> here, next;
  Vec inverse, share;
  Mean miss;
};

// The arguments. Without `smoothed`, a query reads only the row before it.
template <typename Mean>
struct Track {
  Track(const Call& call, std::string_view like_output)
      : rows(call.required("filtered.second", kReal).shape),
        shape(with_rows(rows, call.required(like_output, kReal).from_end(2), rows.back())),
        column(with_rows(shape, shape[shape.size() - 2], 1)),
        length(rows[rows.size() - 2]),
        decay(call, rows, "decay", Extent::kBroadcast),
        initial(call, rows, "initial", Extent::kBroadcast),
        filtered(call, rows, "filtered", Extent::kFull),
        smoothed(call, rows, "smoothed", Extent::kFull),
        seen(static_cast<const std::int32_t*>(call.required("seen", Type::kInt32, column))),
        since(static_cast<const Real*>(call.required("since", kReal, column))),
        until(static_cast<const Real*>(call.required("until", kReal, column))) {
    if (length == 0) refuse("filtered", "must have a row");
  }

  // Where a query lies. `before` is -1 if no row precedes it.
  struct Place {
    Index before, after;
    Vec since, until;
    bool has_next;
  };

  ACSSM_INLINE Place place(const Tile& tile, Index query) const {
    const Index at = tile.series * tile.length + query;
    const Index count = std::clamp<Index>(seen[at], 0, length);
    return {count - 1, std::min(count, length - 1), splat(since[at]), splat(until[at]),
            smoothed.present() && until[at] > 0};
  }

  const Shape rows, shape, column;
  const Index length;
  const Field<Mean> decay;
  const PairField<Mean> initial, filtered, smoothed;
  const std::int32_t* seen;
  const Real *since, *until;
};

template <typename Mean>
void track_at(const Call& call) {
  const Track<Mean> track(call, "output.second");
  const PairField<Mean> outputs(call, track.shape, "output", Extent::kFull);
  if (!outputs.present()) refuse("output", "is missing");
  for_each_tile(call, track.shape, kSweepOperations * kParts<Mean>, [&](const Tile tile) {
    const Rows<Mean> decay = track.decay[tile];
    const PairRows<Mean> initial = track.initial[tile], filtered = track.filtered[tile];
    const PairRows<Mean> smoothed = track.smoothed[tile], output = outputs[tile];
    for (Index query = 0; query < tile.length; ++query) {
      const auto place = track.place(tile, query);
      ACSSM_FOR_CELLS (cell, tile, query) {
        const Cell first = cell.in_row(0);
        const auto before = place.before < 0 ? initial[first] : filtered[cell.in_row(place.before)];
        Pair<Mean> law = advance(StationaryStep<Mean>(place.since, decay[first]), before);
        if (place.has_next) {
          const StationaryStep<Mean> onward(place.until, decay[first]);
          law = StepBack<Mean>(onward, law, smoothed[cell.in_row(place.after)]).smoothed();
        }
        output.set(cell, law);
      }
    }
  });
}

template <typename Mean>
void clear(const PairRows<Mean>& rows, const Tile& tile, Index length) {
  for (Index row = 0; rows.present() && row < length; ++row) {
    ACSSM_FOR_CELLS (cell, tile, row) rows.set(cell, Pair<Mean>{});
  }
}

template <typename Mean>
ACSSM_INLINE void add_to(const PairRows<Mean>& rows, const Cell& cell, const Pair<Mean>& value) {
  if (rows.present()) rows.set(cell, rows[cell] + value);
}

template <typename Mean>
void track_at_adjoint(const Call& call) {
  const Track<Mean> track(call, "since");
  const PairField<Mean> d_outputs(call, track.shape, "d_output", Extent::kFull);
  const PairField<Mean> d_initials(call, track.rows, "d_initial", Extent::kOneRow);
  const PairField<Mean> d_filtereds(call, track.rows, "d_filtered", Extent::kFull);
  const PairField<Mean> d_smootheds(call, track.rows, "d_smoothed", Extent::kFull);
  const Field<Mean> d_decays(call, track.rows, "d_decay", Extent::kOneRow);
  for_each_tile(call, track.shape, 2 * kSweepOperations * kParts<Mean>, [&](const Tile tile) {
    const Rows<Mean> decay = track.decay[tile];
    const PairRows<Mean> initial = track.initial[tile], d_initial = d_initials[tile];
    const PairRows<Mean> filtered = track.filtered[tile], d_filtered = d_filtereds[tile];
    const PairRows<Mean> smoothed = track.smoothed[tile], d_smoothed = d_smootheds[tile];
    const PairRows<Mean> d_output = d_outputs[tile];
    Total<Mean> d_decay(d_decays[tile], tile);
    clear(d_initial, tile, 1);
    clear(d_filtered, tile, track.length);
    clear(d_smoothed, tile, track.length);
    for (Index query = 0; query < tile.length; ++query) {
      const auto place = track.place(tile, query);
      ACSSM_FOR_CELLS (cell, tile, query) {
        const Cell first = cell.in_row(0), last = cell.in_row(std::max<Index>(place.before, 0));
        const auto before = place.before < 0 ? initial[first] : filtered[last];
        const StationaryStep<Mean> step(place.since, decay[first]);
        Pair<Mean> d = d_output[cell];
        if (place.has_next) {
          const StationaryStep<Mean> onward(place.until, decay[first]);
          const Cell next = cell.in_row(place.after);
          const auto back =
              StepBack<Mean>(onward, advance(step, before), smoothed[next]).adjoint(d);
          add_to(d_smoothed, next, back.d_next);
          d_decay.add(cell, back.d_decay, true);
          d = back.d_here;
        }
        const Pair<Mean> d_before{conj(step.multiplier) * d.first, step.retention * d.second};
        add_to(place.before < 0 ? d_initial : d_filtered, last, d_before);
        d_decay.add(
            cell, step.d_decay(conj(before.first) * d.first, d.second * (1 - before.second)), true);
      }
    }
    d_decay.finish();
  });
}
