from ..models.conftest import data, float64  # noqa: F401
