#if defined(__x86_64__)
#define ACSSM_INSTRUCTION_SET avx2
#define ACSSM_VECTOR_BYTES 32
#define ACSSM_TARGET "avx2,fma"
#include "kernels.h"
#endif
