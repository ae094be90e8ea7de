"""Systems in observation space: correlated errors and localized covariances."""
