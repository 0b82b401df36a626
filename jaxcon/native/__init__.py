"""Traced code compiled by LLVM to one SIMD kernel. Nothing here knows about optimization."""
