import numpy as np
import pytest
from pytest import approx

import jtwophase as jt

from .surveys import kriging, random_groups, tables

GROUPS = random_groups([3, 2, 4, 2, 1, 3], spread=2)


@pytest.mark.parametrize("sampled", range(1, 7))
def test_a_variance_needs_more_than_k_clusters(sampled):
    found = jt.predict_total(*tables(GROUPS[:sampled]))
    assert np.isfinite(found.total) and "nan" not in repr(found)
    for k in (2, 4, 5):
        if sampled > k:
            assert found.summary(k)["variance"].min() > 0
            continue
        for method in (found.variance, found.interval, found.summary):
            with pytest.raises(jt.InputError, match=f"more than {k} sampled.* has {sampled}"):
                method(k=k)


def test_every_cluster_sampled():
    found = jt.predict_total(*tables(GROUPS[:2], sizes=[7, 2], unsampled=()))
    expected = kriging(GROUPS[:2], [7, 2], found.rho, found.tau2)
    for k in (2, 4, 5):
        assert (found.total, found.variance(k)) == approx(expected)


def test_every_unit_measured():
    found = jt.predict_total(*tables(GROUPS, sizes=map(len, GROUPS), unsampled=()))
    assert found.total == approx(np.concatenate(GROUPS).sum(), rel=1e-14)
    assert found.interval() == (found.total, found.total)
    assert (found.summary() == 0).all(axis=None)


def test_one_unit_per_cluster_needs_a_fixed_correlation():
    y = np.array(random_groups([1] * 6))
    with pytest.raises(jt.InputError, match="`rho`"):
        jt.predict_total(*tables(y))
    found = jt.predict_total(*tables(y), rho=0.3)
    assert (found.mu, found.tau2, found.rho) == approx((y.mean(), y.var(), 0.3))


@pytest.mark.parametrize("groups", [[[1, 9], [2, 9], [0, 8]], [[1, 9, 4], [2, 9], [0, 8]]])
def test_a_maximum_at_the_boundary_is_exactly_zero(groups):
    found = jt.predict_total(*tables(groups))
    assert found.rho == 0
    assert found.mu == approx(np.concatenate(groups).mean())


def test_no_variation_within_clusters_gives_the_limit():
    levels = np.array([0.1, 0.7, 1.3, 0.3, 2.9])
    groups = [np.full(count, level) for count, level in zip([3, 7, 1, 6, 3], levels, strict=True)]
    found = jt.predict_total(*tables(groups))
    assert found.rho == 1
    assert (found.mu, found.tau2) == approx((levels.mean(), levels.var()))
    for nudge in (1e-6, 1e-15):
        near = jt.predict_total(*tables([groups[0] + [nudge, 0, 0], *groups[1:]]))
        assert (near.total, near.variance()) == approx((found.total, found.variance()), rel=1e-5)


def test_all_values_equal_leaves_only_the_doubt_about_sizes():
    found = jt.predict_total(*tables([[0.1] * count for count in (3, 7, 1, 6, 3)]))
    assert (found.mu, found.tau2, found.rho) == (0.1, 0, 0)
    remaining = found.summary().query("variance > 0").index.tolist()
    assert remaining == ["sizes of unsampled clusters", "estimating beta", "few clusters"]


def test_sizes_proportional_to_x_need_no_correction():
    found = jt.predict_total(*tables(GROUPS[:5], sizes=[8, 14, 20, 26, 32]))
    assert (found.beta, found.sigma2) == approx((2, 0))
    assert found.variance(2) == approx(found.variance(4), rel=1e-14)
    with pytest.raises(jt.InputError, match="Use k=4"):
        found.variance(5)


@pytest.mark.parametrize(
    ("table", "column", "row", "value", "message"),
    [
        (0, "size", 2, 3, "Cluster 2 .* has 4 of the rows.* is 3"),
        (0, "size", 2, None, "Cluster 2 .* is missing"),
        (0, "size", 2, np.inf, "Cluster 2 .* is inf"),
        (0, "size", 7, 12, "Cluster 7 .* Leave the size missing"),
        (0, "x", 7, 0, "`x` must be positive, but row 7"),
        (0, "x", 1, -2, "`x` must be positive, but row 1"),
        (0, "x", 6, np.inf, "`x` must be finite, but row 6"),
        (0, "x", 6, None, "'x' of `clusters` is missing in row 6"),
        (0, "cluster", 7, 1, "Cluster 1 is in rows 1, 7"),
        (0, "cluster", 7, None, "'cluster' of `clusters` is missing in row 7"),
        (1, "cluster", 4, 99, "Row 4 of `sample` is in cluster 99"),
        (1, "cluster", 4, "1", "Row 4 of `sample` is in cluster '1'"),
        (1, "y", 5, np.nan, "'y' of `sample` is missing in row 5"),
        (1, "y", 5, -np.inf, "`y` must be finite, but row 5"),
        (1, "y", 5, "high", "row 5 is 'high'"),
        (1, "y", 5, 1e200, "too large"),
    ],
)
def test_a_bad_cell_is_named(table, column, row, value, message):
    both = tables(GROUPS)
    both[table][column] = list(both[table][column])
    both[table][column][row] = value
    with pytest.raises(jt.InputError, match=message):
        jt.predict_total(*both, variance_power=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho": 1}, "below 1"),
        ({"rho": -0.1}, "at least 0"),
        ({"variance_power": np.nan}, "variance_power"),
        ({"variance_power": 900}, "variance_power"),
        ({"variance_power": -900}, "variance_power"),
        ({"size": "sizes"}, "Did you mean 'size'"),
        ({"sample": {"cluster": [], "y": []}}, "no rows"),
        ({"sample": {"cluster": [0, 0], "y": np.eye(2)}}, "one value per row"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    clusters, sample = tables(GROUPS)
    with pytest.raises(jt.InputError, match=message):
        jt.predict_total(clusters, **{"sample": sample, **options})


@pytest.mark.parametrize("options", [{"level": 95}, {"level": 0}, {"k": 3}, {"k": "4"}])
def test_a_bad_interval_is_refused(options):
    with pytest.raises(jt.InputError, match=f"`{next(iter(options))}` must"):
        jt.predict_total(*tables(GROUPS)).interval(**options)
