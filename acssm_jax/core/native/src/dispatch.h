// The kernels for one type `Real`, by name. These headers are read once for each type, in this
// order, and so have no include guards.

#include "vectors.h"
#include "elementary.h"
#include "transition.h"
#include "tiles.h"
#include "sweeps.h"
#include "sweep_adjoints.h"

void dispatch(const Call& call) {
  const bool rotates = call.optional("decay.imag", kReal);
  if (call.kernel == "sweeps") {
    rotates ? sweeps<Complex>(call) : sweeps<Vec>(call);
  } else if (call.kernel == "sweeps_adjoint") {
    rotates ? sweeps_adjoint<Complex>(call) : sweeps_adjoint<Vec>(call);
  } else {
    refuse("this kernel", "is not in the library. Install acssm-jax again, to rebuild it");
  }
}
