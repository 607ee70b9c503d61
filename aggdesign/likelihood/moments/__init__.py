"""The likelihood of means and covariances, and the moments that a model predicts."""
