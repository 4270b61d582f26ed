// The kernels for one type `Real`, by name. These headers are read once for each type, in this
// order, and so have no include guards.

#include "vectors.h"
#include "elementary.h"
#include "transition.h"
#include "tiles.h"
#include "sweeps.h"
#include "sweep_adjoints.h"
#include "paths.h"
#include "tracks.h"
#include "products.h"
#include "attention.h"
#include "convolution.h"
#include "gru.h"
#include "layers.h"
#include "muon.h"

void dispatch(const Call& call) {
  const bool rotates = call.optional("decay.imag", kReal);
  if (call.kernel == "sweeps") {
    rotates ? sweeps<Complex>(call) : sweeps<Vec>(call);
  } else if (call.kernel == "sweeps_adjoint") {
    rotates ? sweeps_adjoint<Complex>(call) : sweeps_adjoint<Vec>(call);
  } else if (call.kernel == "paths") {
    rotates ? paths<Complex>(call) : paths<Vec>(call);
  } else if (call.kernel == "track_at") {
    rotates ? track_at<Complex>(call) : track_at<Vec>(call);
  } else if (call.kernel == "track_at_adjoint") {
    rotates ? track_at_adjoint<Complex>(call) : track_at_adjoint<Vec>(call);
  } else if (call.kernel == "attention" || call.kernel == "causal_attention") {
    attention(call, call.kernel == "causal_attention");
  } else if (call.kernel == "attention_adjoint" || call.kernel == "causal_attention_adjoint") {
    attention_adjoint(call, call.kernel == "causal_attention_adjoint");
  } else if (call.kernel == "image_features") {
    image_features(call);
  } else if (call.kernel == "image_features_adjoint") {
    image_features_adjoint(call);
  } else if (call.kernel == "gru") {
    gru(call);
  } else if (call.kernel == "gru_adjoint") {
    gru_adjoint(call);
  } else if (call.kernel == "dense") {
    dense(call);
  } else if (call.kernel == "dense_adjoint") {
    dense_adjoint(call);
  } else if (call.kernel == "layer_norm") {
    layer_norm(call);
  } else if (call.kernel == "layer_norm_adjoint") {
    layer_norm_adjoint(call);
  } else if (call.kernel == "take_rows_adjoint") {
    take_rows_adjoint(call);
  } else if (call.kernel == "orthogonalize") {
    orthogonalize(call);
  } else {
    refuse("this kernel", "is not in the library. Install acssm-jax again, to rebuild it");
  }
}
