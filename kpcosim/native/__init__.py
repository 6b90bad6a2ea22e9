"""C at run time: the compiler, the build cache, and CasADi functions as compiled kernels."""
