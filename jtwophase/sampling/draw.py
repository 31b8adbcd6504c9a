"""From inclusion probabilities to a sample, in one wave or several."""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from ..core.checks import (
    as_count,
    as_groups,
    as_probabilities,
    as_seed,
    as_vector,
    require_each,
    require_same_order,
)
from ..core.types import ArrayLike, Bools, Estimator, Floats, Ints
from ..errors import InputError, listing, rows_in, suggestion, warn
from .balanced import balanced
from .conditional_poisson import Sampler, conditional_poisson
from .sample import Method, Sample, as_method

# Sets our streams apart from np.random.default_rng(seed), which may have made the user's data.
# Changing it would change every sample ever drawn.
_STREAM = 0x6A747770
_SLACK = 1e-9
_GREAT_SHARE = 0.5  # of a budget
_IMPLAUSIBLE = -20.0  # a log probability


def draw(
    pi: ArrayLike | Mapping[Any, int],
    seed: int,
    method: Method | None = None,
    *,
    strata: ArrayLike | None = None,
    cost: ArrayLike | None = None,
) -> Sample:
    """Draw a sample in which each unit has exactly the inclusion probability asked for.

    Args:
        pi: A probability per unit. With `strata`, it may instead be a dict from each label to
            the number of units to draw.
        seed: The same seed and inputs give the same sample.
        method: "conditional_poisson", the default, draws `sum(pi)` units, or one of the two
            nearest numbers if that is not whole. "poisson" draws units independently.
            "stratified", the default given `strata`, is simple random sampling within them.
            "balanced", the default given `cost`, spends `pi @ cost` to within one unit's cost,
            and keeps the size of any strata, within which `pi` may vary.
        strata: A label per unit.
        cost: The cost of measuring each unit.

    Notes:
        Conditional Poisson sampling is the fixed-size design of greatest entropy, and takes time
        linear in N. A sum within one part in a million of a whole number, and at most 0.001 from
        it, counts as that number. Wave w reads only uniform numbers, from
        `PCG64(SeedSequence(seed, spawn_key=(0x6A747770, w)))`. Waves are thus independent even with
        one seed, and a draw is unrelated to data made with `np.random.default_rng(seed)`.

    Example:
        >>> import jtwophase as jt
        >>> sample = jt.draw([0.25, 0.25, 0.5, 1.0], seed=1)
        >>> sample.n, sample.index.tolist()
        (2, [2, 3])
    """
    if isinstance(pi, Mapping):
        pi = _fractions_from_counts(pi, strata)
    if cost is not None and method not in (None, "balanced"):
        raise InputError('`cost` has no effect unless the draw has `method="balanced"`.')
    method = method if cost is None else "balanced"
    return prepare_wave(pi, method, strata=strata, cost=cost)(seed)


def prepare_wave(
    pi: ArrayLike,
    method: str | None = None,
    *,
    strata: ArrayLike | None = None,
    cost: ArrayLike | None = None,
    previous: Sample | None = None,
    estimator: str | None = None,
) -> Callable[[int], Sample]:
    """A function from a seed to `previous` with one more wave, after which the chances are `pi`.

    All that does not depend on the seed is done once.
    """
    require_same_order(pi=pi, strata=strata, cost=cost)
    pi = as_probabilities(pi, "pi", None if previous is None else previous.selected.size)
    if not pi.any():
        raise InputError("`pi` is 0 for every unit, so there is nothing to draw.")
    chosen = as_method(method, strata, "conditional_poisson")
    aim = cast(Estimator | None, estimator)  # `Sample` checks it
    earlier = np.zeros(pi.size, np.int64) if previous is None else previous.wave
    seeds = () if previous is None else previous.seeds
    number = max(int(earlier.max()), len(seeds)) + 1
    balance = None
    if chosen == "balanced":
        cost = _as_cost(cost, pi.size)
        sampler, balance = _balanced_sampler(pi, cost, strata, previous), _balance(cost, previous)
    elif chosen == "stratified":
        sampler = within_strata(*_waiting_strata(pi, strata, previous))
    elif chosen == "poisson":
        sampler = _independently(_entry_probabilities(pi, previous))
    else:
        sampler = conditional_poisson(_entry_probabilities(pi, previous))
        if previous is not None and previous.method == "poisson":
            chosen = "poisson"  # the size over all waves is still random
        elif previous is not None and previous.method == "balanced":
            chosen, balance = "balanced", _balance(np.ones(pi.size), previous)

    def from_seed(seed: int) -> Sample:
        wave = earlier + number * sampler(stream(seed, number))
        details: dict[str, Any] = {"wave": wave, "estimator": aim, "balance": balance}
        return Sample(wave > 0, pi, strata, chosen, seeds=(*seeds, seed), **details)

    return from_seed


def stream(seed: int, wave: int, *more: int) -> np.random.Generator:
    """The random numbers of one wave."""
    sequence = np.random.SeedSequence(as_seed(seed), spawn_key=(_STREAM, wave, *more))
    return np.random.Generator(np.random.PCG64(sequence))


def _as_cost(cost: ArrayLike | None, size: int) -> Floats:
    if cost is None:
        raise InputError("A balanced draw needs `cost`, the cost of measuring each unit.")
    costs = as_vector(cost, "cost", size)
    require_each(costs >= 0, costs, "cost", "be zero or more")
    return costs


def _balanced_sampler(
    pi: Floats, cost: Floats, strata: ArrayLike | None, previous: Sample | None
) -> Sampler:
    if strata is None:
        chances, codes = _entry_probabilities(pi, previous), None
    else:
        labels, codes = as_groups(strata, "strata", pi.size)
        if previous is None and _uneven_stratum(pi, labels, codes) is not None:
            _whole_sums(pi, labels, codes)
            chances = pi
        else:
            codes, counts = _waiting_strata(pi, strata, previous)
            chances = (counts / np.maximum(np.bincount(codes, minlength=counts.size), 1))[codes]
    uncertain = cost * ((chances > 0) & (chances < 1))
    if (dearest := uncertain.max()) > _GREAT_SHARE * (budget := chances @ cost) and np.ptp(cost):
        warn(
            "The unit in "
            + rows_in(None, uncertain.argmax())
            + f" costs {dearest:,.6g}, and the whole draw should cost {budget:,.6g}. A draw that "
            "takes it has few other units, or overspends. Raise the budget, or leave such units "
            "out of the cohort."
        )
    return balanced(chances, cost, codes)


def _balance(own: Floats, previous: Sample | None) -> Floats:
    """`Sample.balance` after a wave that holds the total of `own` fixed."""
    if previous is None:
        return own
    earlier = previous.method != "poisson" if previous.balance is None else previous.balance
    return np.where(previous.selected, earlier, own)


def _independently(pi: Floats) -> Sampler:
    return lambda generator: generator.random(pi.size) < pi


def _entry_probabilities(pi: Floats, previous: Sample | None) -> Floats:
    """Each unit's chance of entering in this wave, given the earlier ones."""
    if previous is None:
        return pi
    require_each(pi >= previous.pi - _SLACK, pi, "pi", "be at least that of the earlier waves")
    drawn = previous.pi[previous.selected]
    if not previous.pi[~previous.selected].any() and np.log(drawn).sum() < _IMPLAUSIBLE:
        warn(
            "The earlier sample's `pi` is 0 or missing for every unit that it did not draw. If "
            "those units had a chance, the weights over all waves will be wrong: give jt.Sample "
            "the `pi` of every unit."
        )
    waiting = ~previous.selected & (previous.pi < 1)
    entry = np.divide(pi - previous.pi, 1 - previous.pi, out=np.zeros(pi.size), where=waiting)
    return np.clip(entry, 0, 1)


def _waiting_strata(
    pi: Floats, strata: ArrayLike | None, previous: Sample | None
) -> tuple[Ints, Ints]:
    """Each unit's code, and the number of new units to draw for each code."""
    labels, codes = as_groups(strata, "strata", pi.size)
    if (label := _uneven_stratum(pi, labels, codes)) is not None:
        raise InputError(
            f"`pi` varies within stratum {label}, which simple random sampling cannot do. "
            "Give each stratum one probability, or leave out `strata`. In a first wave, a draw "
            "with `cost`, even an equal one, takes unequal probabilities and keeps the sizes."
        )
    counts = _whole_sums(pi, labels, codes)
    if previous is None:
        return codes, counts
    require_poolable(previous.pi, labels, codes)
    counts -= np.bincount(codes[previous.selected], minlength=labels.size)
    if (counts < 0).any():
        raise InputError(
            f"`pi` covers all waves, but asks for fewer units than are already drawn in "
            f"{listing(labels[counts < 0])}."
        )
    # Units already drawn go to an extra stratum, from which none is taken.
    waiting_codes = np.where(previous.selected, labels.size, codes)
    return waiting_codes, np.append(counts, 0)


def _whole_sums(pi: Floats, labels: NDArray[Any], codes: Ints) -> Ints:
    totals = np.bincount(codes, pi)
    if (broken := np.abs(totals - np.rint(totals)) > 1e-6 * np.maximum(totals, 1)).any():
        raise InputError(
            f"`pi` must sum to a whole number in each stratum, but gives {totals[broken][0]:.6g} "
            f"in {listing(labels[broken][:1])}. jt.allocate finds whole numbers."
        )
    return np.rint(totals).astype(np.int64)


def within_strata(codes: Ints, counts: Ints) -> Sampler:
    """A simple random sample of `counts[g]` of the units whose code is g."""
    sizes = np.bincount(codes, minlength=counts.size)
    leading = np.arange(codes.size) < np.repeat(np.cumsum(sizes) - sizes + counts, sizes)

    def sampler(generator: np.random.Generator) -> Bools:
        selected = np.empty(codes.size, dtype=bool)
        selected[np.argsort(2 * codes + generator.random(codes.size))] = leading
        return selected

    return sampler


def require_poolable(earlier_pi: Floats, labels: NDArray[Any], codes: Ints) -> None:
    """Refuse strata in which the pooled waves would be no simple random sample."""
    if (label := _uneven_stratum(earlier_pi, labels, codes)) is not None:
        raise InputError(
            f"The earlier waves drew the units of stratum {label} with unequal probabilities, so "
            "pooling the waves would bias the estimate. Keep the earlier strata or split them, "
            "or leave out `strata` to design this wave unit by unit."
        )


def _uneven_stratum(pi: Floats, labels: NDArray[Any], codes: Ints) -> str | None:
    one_of_each = np.empty(labels.size)
    one_of_each[codes] = pi
    uneven = np.abs(pi - one_of_each[codes]) > _SLACK
    return listing([labels[codes[np.argmax(uneven)]]]) if uneven.any() else None


def _fractions_from_counts(counts: Mapping[Any, int], strata: ArrayLike | None) -> Floats:
    if strata is None:
        raise InputError("Numbers of units per stratum need `strata`, a label per unit.")
    labels, codes = as_groups(strata, "strata")
    sizes = dict(zip(labels, np.bincount(codes), strict=True))
    for label, count in counts.items():
        if label not in sizes:
            raise InputError(f"There is no stratum {label!r}. {suggestion(label, labels)}")
        if as_count(count, f"pi[{label!r}]", least=0) > sizes[label]:
            raise InputError(f"Stratum {label!r} has {sizes[label]:,} units, not {count:,}.")
    if absent := [label for label in sizes if label not in counts]:
        raise InputError(f"Give a number of units for every stratum: also {listing(absent)}.")
    return np.array([counts[label] / size for label, size in sizes.items()])[codes]
