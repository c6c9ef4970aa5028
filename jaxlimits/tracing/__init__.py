"""One search, run plainly, under `grad` or under `jit`; and all that rests on JAX's internals."""
