"""Values and subgradients: by autodiff, from a supplied JAX function, or from the host."""
