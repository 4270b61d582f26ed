// One-head attention among the present rows: nn/attention.py. Absent rows cost nothing.
//
// A panel of queries lies across the lanes, so that the softmax needs no sum within a vector, and
// the width need not fill one. The adjoint computes the weights again from their saved normaliser,
// as FlashAttention does (Dao et al., 2022).

struct Attention {
  Attention(const Call& call, bool is_causal)
      : shape(call.required("query", kReal).shape),
        column(with_rows(shape, shape[shape.size() - 2], 1)),
        length(shape[shape.size() - 2]),
        width(shape.back()),
        scale(1 / std::sqrt(Real(width))),
        causal(is_causal),
        query(required_stack(call, "query", shape)),
        key(required_stack(call, "key", shape)),
        value(required_stack(call, "value", shape)),
        output(required_stack(call, "output", shape)),
        log_total(required_stack(call, "log_total", column)),
        present(static_cast<const unsigned char*>(call.required("present", Type::kBool, column))) {}

  double operations() const { return 4.0 * series_in(shape) * length * length * width / kLanes; }

  const Shape shape, column;
  const Index length, width;
  const Real scale;
  const bool causal;
  const Stack query, key, value, output, log_total;
  const unsigned char* present;
};

// One thread's view of one series, with its present rows packed together.
class Attender {
 public:
  explicit Attender(const Attention& given)
      : keys(given.length, given.width),
        values(given.length, given.width),
        scores(given.length, kPanel),
        across(given.width, kPanel),
        given_(given) {}

  void start(Index series) {
    series_ = series;
    rows.clear();
    for (Index row = 0; row < given_.length; ++row) {
      if (given_.present[series * given_.length + row]) rows.push_back(row);
    }
    pack(given_.key[series], keys, 0, count());
    pack(given_.value[series], values, 0, count());
  }

  Index count() const { return rows.size(); }

  // Moves to the panel of queries from `start` on, and fills `scores`: one row for each key.
  void score(Index start) {
    first = start;
    size = std::min(kPanel, count() - first);
    reach = given_.causal ? first + size : count();
    lay_across(given_.query[series_], given_.scale);
    multiply(keys, across, scores, reach, given_.width, size);
    for (Index key = first + 1; given_.causal && key < reach; ++key) {
      for (Index at = 0; at < key - first; at += kLanes) {
        const Mask is_early = lane_numbers() < Real(key - first - at);
        store(scores[key] + at, is_early ? splat(-kInfinity) : load(scores[key] + at));
      }
    }
  }

  void pack(Matrix from, Matrix to, Index start, Index number) const {
    for (Index i = 0; i < number; ++i) copy_row(from[rows[start + i]], to[i], given_.width);
  }

  // The panel's rows of `from` become the columns of `across`, and back.
  void lay_across(Matrix from, Real factor) const {
    for (Index i = 0; i < size; ++i) {
      const Real* row = from[rows[first + i]];
      for (Index c = 0; c < given_.width; ++c) across[c][i] = factor * row[c];
    }
  }
  void lay_back(Matrix to, Index i, Real factor) const {
    Real* row = to[rows[first + i]];
    for (Index c = 0; c < given_.width; ++c) row[c] = factor * across[c][i];
  }

  const Scratch keys, values, scores, across;
  std::vector<Index> rows;
  // The panel's first query and their number, and how many keys any of them sees.
  Index first = 0, size = 0, reach = 0;

 private:
  const Attention& given_;
  Index series_ = 0;
};

void attend(const Attention& given, Attender& panel, Index series) {
  Real tops[kPanel], totals[kPanel];
  for (Index at = 0; at < panel.size; at += kLanes) {
    Vec top = splat(-kInfinity), total{};
    for (Index key = 0; key < panel.reach; ++key) top = at_least(load(panel.scores[key] + at), top);
    for (Index key = 0; key < panel.reach; ++key) {
      const Vec weight = exp(load(panel.scores[key] + at) - top);
      store(panel.scores[key] + at, weight);
      total += weight;
    }
    store(tops + at, top + log(total));
    store(totals + at, total);
  }
  multiply(panel.values.transposed(), panel.scores, panel.across, given.width, panel.reach,
           panel.size);
  for (Index i = 0; i < panel.size; ++i) {
    panel.lay_back(given.output[series], i, 1 / totals[i]);
    given.log_total[series](panel.rows[panel.first + i], 0) = tops[i];
  }
}

void attention(const Call& call, bool causal) {
  const Attention given(call, causal);
  call.for_each(series_in(given.shape), given.operations(), [&](Index series, Index end) {
    Attender panel(given);
    for (; series < end; ++series) {
      clear(given.output, series);
      clear(given.log_total, series);
      panel.start(series);
      for (Index first = 0; first < panel.count(); first += kPanel) {
        panel.score(first);
        attend(given, panel, series);
      }
    }
  });
}

class AttentionAdjoint {
 public:
  AttentionAdjoint(const Attention& given, const Call& call)
      : given_(given),
        d_output_(required_stack(call, "d_output", given.shape)),
        d_query_(required_stack(call, "d_query", given.shape)),
        d_key_(required_stack(call, "d_key", given.shape)),
        d_value_(required_stack(call, "d_value", given.shape)),
        panel_(given),
        d_keys_(given.length, given.width),
        d_values_(given.length, given.width),
        d_scores_(given.length, kPanel),
        packed_(kPanel, given.width) {}

  void run(Index series) {
    for (const Stack* stack : {&d_query_, &d_key_, &d_value_}) clear(*stack, series);
    panel_.start(series);
    for (const Scratch* sums : {&d_keys_, &d_values_}) {
      std::fill_n(sums->data, panel_.count() * sums->row_stride, Real(0));
    }
    for (Index first = 0; first < panel_.count(); first += kPanel) {
      panel_.score(first);
      through_softmax(series);
      through_products(series);
    }
    for (Index i = 0; i < panel_.count(); ++i) {
      Real* d_key = d_keys_[i];
      for (Index at = 0; at < given_.width; at += kLanes) {
        store(d_key + at, given_.scale * load(d_key + at));
      }
      copy_row(d_key, d_key_[series][panel_.rows[i]], given_.width);
      copy_row(d_values_[i], d_value_[series][panel_.rows[i]], given_.width);
    }
  }

 private:
  // Turns the panel's scores into weights, and fills `d_scores_`.
  void through_softmax(Index series) {
    Real log_totals[kPanel] = {}, expected[kPanel] = {};
    for (Index i = 0; i < panel_.size; ++i) {
      const Index row = panel_.rows[panel_.first + i];
      log_totals[i] = given_.log_total[series](row, 0);
      const Real *output = given_.output[series][row], *d_output = d_output_[series][row];
      Vec products{};
      ACSSM_FOR_VECTORS (at, left, given_.width) {
        products += load(output + at, left) * load(d_output + at, left);
      }
      expected[i] = sum(products);
    }
    panel_.lay_across(d_output_[series], 1);
    multiply(panel_.values, panel_.across, d_scores_, panel_.reach, given_.width, panel_.size);
    for (Index at = 0; at < panel_.size; at += kLanes) {
      const Vec log_total = load(log_totals + at), mean = load(expected + at);
      for (Index key = 0; key < panel_.reach; ++key) {
        const Vec weight = exp(load(panel_.scores[key] + at) - log_total);
        store(panel_.scores[key] + at, weight);
        store(d_scores_[key] + at, weight * (load(d_scores_[key] + at) - mean));
      }
    }
  }

  void through_products(Index series) {
    const Index size = panel_.size, reach = panel_.reach, width = given_.width;
    panel_.pack(d_output_[series], packed_, panel_.first, size);
    multiply(panel_.scores, packed_, d_values_, reach, size, width, Into::kAdd);
    panel_.pack(given_.query[series], packed_, panel_.first, size);
    multiply(d_scores_, packed_, d_keys_, reach, size, width, Into::kAdd);
    multiply(panel_.keys.transposed(), d_scores_, panel_.across, width, reach, size);
    for (Index i = 0; i < size; ++i) panel_.lay_back(d_query_[series], i, given_.scale);
  }

  const Attention& given_;
  const Stack d_output_, d_query_, d_key_, d_value_;
  Attender panel_;
  const Scratch d_keys_, d_values_, d_scores_, packed_;
};

void attention_adjoint(const Call& call, bool causal) {
  const Attention given(call, causal);
  call.for_each(series_in(given.shape), 2.5 * given.operations(), [&](Index series, Index end) {
    AttentionAdjoint adjoint(given, call);
    for (; series < end; ++series) adjoint.run(series);
  });
}
