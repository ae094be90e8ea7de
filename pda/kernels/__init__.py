"""SIMD, the kernel cache, and passes over an ensemble that know no filter."""
