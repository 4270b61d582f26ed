#if defined(__x86_64__)
#define ACSSM_INSTRUCTION_SET avx512
#define ACSSM_VECTOR_BYTES 64
#define ACSSM_TARGET "avx512f,avx512dq,avx2,fma"
#include "kernels.h"
#endif
