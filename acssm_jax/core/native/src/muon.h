// The Newton-Schulz iteration of training/muon.py, for a matrix with no more rows than columns:
// `x <- (a + b g + c g^2) x` with `g = x transpose(x)`. Only half of `g` and of `g^2` is computed.

void orthogonalize(const Call& call) {
  constexpr int kSteps = 5;
  const Shape& shape = call.required("matrix", kReal).shape;
  const Index rows = shape[shape.size() - 2], columns = shape.back();
  const Stack matrix = required_stack(call, "matrix", shape);
  const Stack output = required_stack(call, "output", shape);
  const Stack coefficients = required_stack(call, "coefficients", with_rows(shape, 1, 3));
  const Scratch x(rows, columns), gram(rows, rows), square(rows, rows);
  const Panels by_x(rows, columns), by_transpose(columns, rows), by_gram(rows, rows);
  for (Index series = 0; series < series_in(shape); ++series) {
    const Real* factors = coefficients[series][0];
    for (Index row = 0; row < rows; ++row) copy_row(matrix[series][row], x[row], columns);
    for (int step = 0; step < kSteps; ++step) {
      by_transpose.assign_transpose(x);
      by_transpose.premultiply_to_symmetric(x, gram);
      by_gram.assign(gram);
      by_gram.premultiply_to_symmetric(gram, square);
      for (Index row = 0; row < rows; ++row) {
        for (Index at = 0; at < rows; at += kLanes) {
          const Vec sum = factors[1] * load(gram[row] + at) + factors[2] * load(square[row] + at);
          store(square[row] + at, sum);
        }
        square(row, row) += factors[0];
      }
      by_x.assign(x);
      by_x.premultiply(square, x, rows);
    }
    for (Index row = 0; row < rows; ++row) copy_row(x[row], output[series][row], columns);
  }
}
