"""From a covariance to intervals and tests that hold in small and uneven samples."""
