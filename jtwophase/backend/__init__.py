"""All that leans on the internals of JAX: traced programs, random keys, compiler options."""
