"""The earlier name of `Cohort`, until its last importer has moved."""

from .cohort import Cohort

Table = Cohort
