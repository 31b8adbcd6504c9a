"""The covariance of an estimate: by linearization, for a survey, or from replicates."""
