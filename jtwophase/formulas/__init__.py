"""From a formula to a model matrix and a JAX function. Only this folder imports formulaic."""
