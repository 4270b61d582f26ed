// The GRU of nn/gru.py (Cho et al., 2014). A thread steps its series together, so that each step is
// one matrix product. `gates` keeps, for the adjoint: reset, keep, new, and the state's echo in
// new.

ACSSM_INLINE Vec sigmoid(Vec x) { return 1 / (1 + exp(-x)); }

// From `exp(-2 |x|) - 1`, which `decayed` gives without cancellation.
ACSSM_INLINE Vec tanh(Vec x) {
  const Vec twice = at_most(2 * (x < 0 ? -x : x), splat(64));
  const Vec lost = twice * decayed(twice).phi, size = lost / (2 - lost);
  return x < 0 ? -size : size;
}

struct Gru {
  explicit Gru(const Call& call)
      : shape(call.required("output", kReal).shape),
        length(shape[shape.size() - 2]),
        width(shape.back()),
        stride(padded(width)) {
    if (shape.size() < 3) refuse("output", "must have three axes");
    batch = shape[shape.size() - 3];
    square = with_rows(Shape(shape.begin(), shape.end() - 1), width, 3 * width);
  }

  // The shape of an array with this many numbers for each of the state's.
  Shape times(Index count) const { return with_rows(shape, length, count * width); }

  // Calls `visit(first, count)` for one group of series for each thread.
  template <typename Visit>
  void for_each_group(const Call& call, Index copy, const Visit& visit) const {
    const Index groups = std::min(call.threads, ceil_div(batch, kBlockRows));
    const double operations = 6.0 * batch * length * (width + 20) * ceil_div(width, kLanes);
    call.for_each(groups, operations, [&](Index group, Index end) {
      const Index first = group * batch / groups;
      visit(copy * batch + first, end * batch / groups - first);
    });
  }

  const Shape shape;
  // In scratch space, each gate starts `stride` after the one before.
  const Index length, width, stride;
  Index batch;
  // That of the weights. Under `vmap` there are several copies, each with its own batch.
  Shape square;
};

void gru(const Call& call) {
  const Gru given(call);
  const Index width = given.width, stride = given.stride;
  const Stack drives = required_stack(call, "drives", given.times(3));
  const Stack weights = required_stack(call, "weights", given.square);
  const Stack output = required_stack(call, "output", given.shape);
  const Stack gates = optional_stack(call, "gates", given.times(4));
  for (Index copy = 0; copy < series_in(given.square); ++copy) {
    const Panels to_echo(width, 3 * stride);
    for (Index row = 0; row < width; ++row) {
      for (Index gate = 0; gate < 3; ++gate) {
        ACSSM_FOR_VECTORS (at, left, width) {
          const Vec part = load(weights[copy][row] + gate * width + at, left);
          store(&to_echo(row, gate * stride + at), part);
        }
      }
    }
    given.for_each_group(call, copy, [&](Index first, Index count) {
      const Scratch states(count, width), echoes(count, 3 * stride);
      for (Index row = 0; row < given.length; ++row) {
        to_echo.premultiply(states, echoes, count);
        for (Index i = 0; i < count; ++i) {
          const Real* drive = drives[first + i][row];
          Real* echo = echoes[i];
          // Two short loops overlap their exponentials better than one long one.
          ACSSM_FOR_VECTORS (at, left, width) {
            store(echo + at, sigmoid(load(drive + at, left) + load(echo + at)));
            Real* keep = echo + stride + at;
            store(keep, sigmoid(load(drive + width + at, left) + load(keep)));
          }
        }
        for (Index i = 0; i < count; ++i) {
          const Real *drive = drives[first + i][row], *echo = echoes[i];
          ACSSM_FOR_VECTORS (at, left, width) {
            const Vec reset = load(echo + at), keep = load(echo + stride + at);
            const Vec echo_new = load(echo + 2 * stride + at);
            const Vec fresh = tanh(load(drive + 2 * width + at, left) + reset * echo_new);
            const Vec state = fresh + keep * (load(states[i] + at) - fresh);
            store(states[i] + at, state);
            store(output[first + i][row] + at, state, left);
            if (!gates.data) continue;
            Real* saved = gates[first + i][row] + at;
            store(saved, reset, left);
            store(saved + width, keep, left);
            store(saved + 2 * width, fresh, left);
            store(saved + 3 * width, echo_new, left);
          }
        }
      }
    });
  }
}

void gru_adjoint(const Call& call) {
  const Gru given(call);
  const Index width = given.width, stride = given.stride, rows = given.batch * given.length;
  const Stack weights = required_stack(call, "weights", given.square);
  const Stack output = required_stack(call, "output", given.shape);
  const Stack gates = required_stack(call, "gates", given.times(4));
  const Stack d_output = required_stack(call, "d_output", given.shape);
  const Stack d_drives = required_stack(call, "d_drives", given.times(3));
  const Stack d_weights = required_stack(call, "d_weights", given.square);
  for (Index copy = 0; copy < series_in(given.square); ++copy) {
    if (rows == 0) {
      clear(d_weights, copy);
      continue;
    }
    const Panels from_echo(3 * stride, width);
    for (Index row = 0; row < width; ++row) {
      for (Index gate = 0; gate < 3; ++gate) {
        Real* column = &from_echo(gate * stride, row);
        for (Index at = 0; at < width; ++at)
          column[at * kPanel] = weights[copy](row, gate * width + at);
      }
    }
    // The derivative by each row's echo. It stays zero in a first row, which has no state before
    // it.
    const Scratch d_echoes(rows, 3 * width);
    given.for_each_group(call, copy, [&](Index first, Index count) {
      const Scratch carried(count, width), d_echo(count, 3 * stride);
      for (Index row = given.length - 1; row >= 0; --row) {
        for (Index i = 0; i < count; ++i) {
          const Index series = first + i;
          ACSSM_FOR_VECTORS (at, left, width) {
            const Real* saved = gates[series][row] + at;
            const Vec reset = load(saved, left), keep = load(saved + width, left);
            const Vec fresh = load(saved + 2 * width, left),
                      echo_new = load(saved + 3 * width, left);
            const Vec before = row ? load(output[series][row - 1] + at, left) : Vec{};
            const Vec d = load(carried[i] + at) + load(d_output[series][row] + at, left);
            const Vec d_new = d * (1 - keep) * (1 - fresh * fresh);
            const Vec d_reset = d_new * echo_new * reset * (1 - reset);
            const Vec d_keep = d * (before - fresh) * keep * (1 - keep);
            const Vec by_drive[] = {d_reset, d_keep, d_new},
                      by_echo[] = {d_reset, d_keep, d_new * reset};
            Real* kept = d_echoes[(series - copy * given.batch) * given.length + row];
            ACSSM_UNROLL for (Index gate = 0; gate < 3; ++gate) {
              store(d_drives[series][row] + gate * width + at, by_drive[gate], left);
              store(d_echo[i] + gate * stride + at, by_echo[gate]);
              if (row) store(kept + gate * width + at, by_echo[gate], left);
            }
            store(carried[i] + at, d * keep);
          }
        }
        from_echo.premultiply(d_echo, carried, count, Into::kAdd);
      }
    });
    multiply_tall(call, output[copy * given.batch], d_echoes.from(1), rows - 1, width, 3 * width,
                  d_weights[copy], nullptr);
  }
}
