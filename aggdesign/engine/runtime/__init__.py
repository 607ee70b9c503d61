"""What compiled solvers stand on: SIMD vectors of subjects, structures and shared memory."""
