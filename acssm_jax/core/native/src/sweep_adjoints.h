// The adjoints of sweeps.h. Each runs against its sweep's direction, reads the saved moments, and
// computes each step's law again, which is quicker than a pass over memory.

// One series of the saved results, and of the derivatives by all results.
template <typename Mean>
struct Results {
  PairRows<Mean> filtered, future, d_filtered, d_smoothed, d_future;
  Rows<Vec> d_evidence;
};

template <typename Mean>
struct GradientFields {
  GradientFields(const Call& call, const Shape& shape)
      : dt(call, shape, "d_dt", Extent::kSummable),
        diffusion(call, shape, "d_diffusion", Extent::kSummable),
        decay(call, shape, "d_decay", Extent::kSummable),
        control(call, shape, "d_control", Extent::kSummable),
        initial(call, shape, "d_initial", Extent::kOneRow),
        potentials(call, shape, "d_potentials", Extent::kSummable) {}

  const Field<Vec> dt, diffusion;
  const Field<Mean> decay, control;
  const PairField<Mean> initial, potentials;
};

// One tile's derivatives by the arguments. Those that are not wanted are dropped.
template <typename Mean>
struct Gradients {
  Gradients(const GradientFields<Mean>& fields, const Tile& tile)
      : dt(fields.dt[tile], tile),
        diffusion(fields.diffusion[tile], tile),
        initial_var(fields.initial.second[tile], tile),
        precision(fields.potentials.second[tile], tile),
        decay(fields.decay[tile], tile),
        control(fields.control[tile], tile),
        initial_mean(fields.initial.first[tile], tile),
        target(fields.potentials.first[tile], tile) {}

  ACSSM_INLINE void add(const Cell& cell, const Coefficients<Mean>& d, bool is_first) {
    dt.add(cell, d.dt, is_first);
    decay.add(cell, d.decay, is_first);
    control.add(cell, d.control, is_first);
    diffusion.add(cell, d.diffusion, is_first);
  }

  ACSSM_INLINE void add(const Cell& cell, const Pair<Mean>& d, Mask observed, bool is_first) {
    target.add(cell, where(observed, d.first, Mean{}), is_first);
    precision.add(cell, where(observed, d.second, Vec{}), is_first);
  }

  void finish() const {
    for (const auto* total : {&dt, &diffusion, &initial_var, &precision}) total->finish();
    for (const auto* total : {&decay, &control, &initial_mean, &target}) total->finish();
  }

  Total<Vec> dt, diffusion, initial_var, precision;
  Total<Mean> decay, control, initial_mean, target;
};

// The adjoint of `tilt`, for its law.
template <typename Mean>
ACSSM_INLINE Pair<Mean> d_tilted_law(const Pair<Mean>& law, const Pair<Mean>& likelihood,
                                     const Pair<Mean>& d) {
  const Vec kept = 1 / (1 + law.second * likelihood.second);
  const Mean slope = kept * (likelihood.first - likelihood.second * law.first);
  return {kept * d.first, kept * (kept * d.second + dot(d.first, slope))};
}

// The adjoint of `tilt`, for its likelihood, given its result.
template <typename Mean>
ACSSM_INLINE Pair<Mean> d_tilting_likelihood(const Pair<Mean>& tilted, const Pair<Mean>& d) {
  const Vec var = tilted.second;
  return {var * d.first, -var * (var * d.second + dot(d.first, tilted.first))};
}

template <typename Mean>
struct UpdateAdjoint {
  Pair<Mean> d_predicted, d_potential;
};

// The adjoint of the filter's update and of `log_surprise`. It is written in the prediction's
// error, so that nothing cancels however large the precision.
template <typename Mean>
ACSSM_INLINE UpdateAdjoint<Mean> d_update(const Pair<Mean>& predicted, const Pair<Mean>& potential,
                                          const Pair<Mean>& d, Vec d_evidence, bool has_evidence) {
  const Vec precision = potential.second, kept = 1 / (1 + predicted.second * precision);
  const Vec var = predicted.second * kept, surprise = precision * kept;
  const Mean error = potential.first - predicted.first;
  const Vec along = kept * dot(d.first, error);
  UpdateAdjoint<Mean> found{{kept * d.first, kept * kept * d.second + surprise * along},
                            {(var * precision) * d.first, var * (along - var * d.second)}};
  if (has_evidence) {
    const Mean pull = (d_evidence * surprise) * error;
    const Vec excess = Real(0.5) * d_evidence * (Real(kParts<Mean>) - surprise * dot(error, error));
    found.d_predicted = found.d_predicted + Pair<Mean>{pull, -surprise * excess};
    found.d_potential = found.d_potential + Pair<Mean>{-pull, kept * excess / precision};
  }
  return found;
}

template <typename Mean, bool kObserved>
void filter_adjoint(const Tile tile, const Series<Mean> series, const Results<Mean> results,
                    bool has_smoothed, Gradients<Mean>& gradients) {
  Pair<Mean> carried[kTileVectors];
  ACSSM_FOR_CELLS (cell, tile, 0) carried[cell.slot] = Pair<Mean>{};
  for (Index row = tile.length - 1; row >= 0; --row) {
    ACSSM_FOR_CELLS_BACKWARDS (cell, tile, row) {
      const Step<Mean> step = series.step(cell);
      const Pair<Mean> before = row ? results.filtered[cell.in_row(row - 1)] : series.initial[cell];
      Pair<Mean> d = carried[cell.slot] + results.d_filtered[cell];
      if constexpr (kObserved) {
        if (has_smoothed) {
          const Pair<Mean> d_smoothed = results.d_smoothed[cell];
          d = d + d_tilted_law(results.filtered[cell], results.future[cell], d_smoothed);
        }
        const Pair<Mean> potential = series.potential(cell);
        const auto update = d_update(advance(step, before), potential, d, results.d_evidence[cell],
                                     results.d_evidence.present);
        gradients.add(cell, update.d_potential, potential.second != 0, true);
        d = update.d_predicted;
      }
      const Transition<Mean> d_step{conj(before.first) * d.first, d.first, before.second * d.second,
                                    d.second};
      gradients.add(cell, step.adjoint(d_step), true);
      carried[cell.slot] = {conj(step.multiplier) * d.first, step.retention * d.second};
    }
  }
  ACSSM_FOR_CELLS (cell, tile, 0) {
    gradients.initial_mean.add(cell, carried[cell.slot].first, true);
    gradients.initial_var.add(cell, carried[cell.slot].second, true);
  }
}

template <typename Mean>
void smooth_adjoint(const Tile tile, const Series<Mean> series, const Results<Mean> results,
                    Gradients<Mean>& gradients) {
  // The derivative by the previous row's `future`.
  Pair<Mean> carried[kTileVectors];
  ACSSM_FOR_CELLS (cell, tile, 0) carried[cell.slot] = Pair<Mean>{};
  for (Index row = 0; row < tile.length; ++row) {
    ACSSM_FOR_CELLS (cell, tile, row) {
      const Step<Mean> step = series.step(cell);
      const Pair<Mean> potential = series.potential(cell), future = results.future[cell];
      const auto [pull, precision] = future + as_information(potential);
      const Vec kept = 1 / (1 + step.noise * precision), shrunk = precision * kept;
      const Mean moved = kept * (pull - precision * step.offset);

      const Pair<Mean> d = carried[cell.slot];
      const Mean d_moved = step.multiplier * d.first, d_pull = kept * d_moved;
      const Vec d_shrunk = step.retention * d.second;
      const Vec d_precision =
          kept * kept * d_shrunk - dot(d_pull, step.offset + step.noise * moved);
      const Transition<Mean> d_step{conj(d.first) * moved, -(shrunk * d_moved), shrunk * d.second,
                                    -shrunk * (shrunk * d_shrunk + dot(d_moved, moved))};
      gradients.add(cell, step.adjoint(d_step), false);
      gradients.add(cell, {potential.second * d_pull, d_precision + dot(d_pull, potential.first)},
                    potential.second != 0, false);

      const Pair<Mean> smoothed = tilt(results.filtered[cell], future);
      carried[cell.slot] = Pair<Mean>{d_pull, d_precision} + results.d_future[cell] +
                           d_tilting_likelihood(smoothed, results.d_smoothed[cell]);
    }
  }
}

template <typename Mean>
void sweeps_adjoint(const Call& call) {
  const Problem<Mean> problem(call);
  const Shape& shape = problem.shape;
  const PairField<Mean> filtered(call, shape, "filtered", Extent::kFull);
  const PairField<Mean> future(call, shape, "future", Extent::kFull);
  const PairField<Mean> d_filtered(call, shape, "d_filtered", Extent::kFull);
  const PairField<Mean> d_smoothed(call, shape, "d_smoothed", Extent::kFull);
  const PairField<Mean> d_future(call, shape, "d_future", Extent::kFull);
  const Field<Vec> d_evidence(call, shape, "d_evidence", Extent::kOneRow);
  const GradientFields<Mean> fields(call, shape);
  const auto run_filter =
      problem.potentials.present() ? filter_adjoint<Mean, true> : filter_adjoint<Mean, false>;
  for_each_tile(call, shape, 2 * kSweepOperations * kParts<Mean>, [&](const Tile& tile) {
    const Series<Mean> series = problem[tile];
    const Results<Mean> results{filtered[tile],   future[tile],   d_filtered[tile],
                                d_smoothed[tile], d_future[tile], d_evidence[tile]};
    Gradients<Mean> gradients(fields, tile);
    run_filter(tile, series, results, future.present(), gradients);
    if (future.present()) smooth_adjoint(tile, series, results, gradients);
    gradients.finish();
  });
}
