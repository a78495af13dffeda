"""Fields that are described by a mean and a covariance."""
