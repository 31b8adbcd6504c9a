import os
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import settings

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("quick")


@pytest.fixture
def nwts():
    """The National Wilms Tumor Study cohort of Chen and Lumley, which the project does not ship."""
    path = os.environ.get("JTWOPHASE_NWTS", "")
    if not Path(path).is_file():
        pytest.skip("set JTWOPHASE_NWTS to the path of nwts.txt")
    return pd.read_csv(path, sep=" ")
