// The kernels for any CPU: SSE2 on x86-64, and NEON on ARM.
#define ACSSM_INSTRUCTION_SET baseline
#define ACSSM_VECTOR_BYTES 16
#include "kernels.h"
