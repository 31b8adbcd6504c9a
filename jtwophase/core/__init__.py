"""What every step of the job needs: the cohort, argument checks, devices and processes."""
