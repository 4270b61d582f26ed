// One step's exact law and its adjoint: `transition` in moments.py.
//
// Throughout, `d_x` is the derivative of the loss by `x`. For a complex `x`, its two parts are the
// derivatives by the two parts of `x`.

// `exp(-x)`, `phi(x) = (1 - exp(-x)) / x`, and the derivative of phi.
template <typename Number>
struct Decayed {
  Number kept, phi, slope;
};

// Near zero, where the quotients would cancel, all three follow from exp's own polynomial.
ACSSM_INLINE Decayed<Vec> decayed(Vec x) {
  const Reduced reduced = reduce_exponent(-x);
  const Vec remainder = exp_remainder(reduced.rest), near_phi = 1 + reduced.rest * remainder;
  const Vec kept = reduced.scale * (1 + reduced.rest * near_phi);
  const Vec inverse = 1 / x, far_phi = (1 - kept) * inverse;
  const Mask near = reduced.doublings == 0;
  return {kept, near ? near_phi : far_phi,
          near ? remainder - near_phi : (kept - far_phi) * inverse};
}

// The same for any `x`, given them for its real part.
ACSSM_INLINE Decayed<Vec> rotated(Vec, const Decayed<Vec>& damping) { return damping; }

ACSSM_INLINE Decayed<Complex> rotated(Complex x, const Decayed<Vec>& damping) {
  const Vec one = splat(1), squared_norm = dot(x, x);
  const Complex kept = damping.kept * rotation(-x.im);
  const Complex remainder = exp_remainder(-x), near_phi = plus_real(-x * remainder, one);
  const Complex inverse = (1 / squared_norm) * conj(x), far_phi = plus_real(-kept, one) * inverse;
  const Mask near = squared_norm < Real(kLog2 * kLog2 / 4);
  return {kept, where(near, near_phi, far_phi),
          where(near, remainder - near_phi, (kept - far_phi) * inverse)};
}

template <typename Mean>
struct Coefficients {
  Vec dt;
  Mean decay, control;
  Vec diffusion;
};

// `mean' = multiplier * mean + offset` and `var' = retention * var + noise`.
template <typename Mean>
struct Transition {
  Mean multiplier, offset;
  Vec retention, noise;
};

template <typename Mean>
struct Step : Transition<Mean> {
  ACSSM_INLINE explicit Step(const Coefficients<Mean>& coefficients) : given(coefficients) {
    damping = decayed(given.dt * real(given.decay));
    whole = rotated(given.dt * given.decay, damping);
    span = given.dt * whole.phi;
    // phi(2 x) = phi(x) (1 + exp(-x)) / 2
    noise_span = given.dt * damping.phi * (Real(0.5) + Real(0.5) * damping.kept);
    this->multiplier = whole.kept;
    this->offset = given.control * span;
    this->retention = damping.kept * damping.kept;
    this->noise = given.diffusion * given.diffusion * noise_span;
  }

  ACSSM_INLINE Coefficients<Mean> adjoint(const Transition<Mean>& d) const {
    const Vec dt = given.dt, kept = damping.kept;
    const Mean d_span = conj(given.control) * d.offset;
    const Vec d_noise_span = given.diffusion * given.diffusion * d.noise;
    const Mean by_multiplier = conj(whole.kept) * d.multiplier;
    const Vec by_retention = 2 * this->retention * d.retention;
    const Vec noise_slope = Real(0.5) * (damping.slope * (1 + kept) - damping.phi * kept);
    return {
        dot(whole.kept, d_span) + this->retention * d_noise_span - dot(given.decay, by_multiplier) -
            real(given.decay) * by_retention,
        dt * plus_real(dt * (conj(whole.slope) * d_span) - by_multiplier,
                       dt * noise_slope * d_noise_span - by_retention),
        conj(span) * d.offset,
        2 * given.diffusion * noise_span * d.noise,
    };
  }

  Coefficients<Mean> given;
  Decayed<Vec> damping;
  Decayed<Mean> whole;
  Mean span;
  Vec noise_span;
};
