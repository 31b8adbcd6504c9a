"""Saving a design or a sample, and opening it again against the cohort."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ..core.cohort import CohortTable
from ..core.types import Ints, TableLike
from ..design.result import Deferred, Design
from ..errors import InputError, coded, listing, message_of, warn
from ..sampling.sample import Sample
from .archive import FirstWave, Record, Step, read_record, write_record
from .fingerprint import changed_columns, fingerprint
from .ids import as_printed_in_single, ids_of, near_miss, row_keys
from .paths import PathLike, as_path
from .rereading import notes_of, only_read_differently


def save(
    step: Design | Sample,
    path: PathLike,
    *,
    cohort: TableLike | None = None,
    id: str | None = None,
    overwrite: bool = False,
) -> None:
    """Write a design or a sample to a study record, whole or not at all.

    Args:
        step: The design or the sample, with any earlier waves.
        path: The file; `.jtp` is the usual ending.
        cohort: The table that it was made for. Its fingerprint lets `load` notice a change. Of a
            `jt.Cohort`, the record also keeps the columns that it names.
        id: The cohort's column of IDs, by which `load` can follow rows that have been reordered.
            A `jt.Cohort` with a `unit` has its IDs already, and `id` may name the column that
            tells a unit's rows apart, by which the command line joins measurements.
        overwrite: Whether to replace a file that holds a drawn sample, or is no study record.
    """
    file = as_path(path)
    if not overwrite:
        require_replaceable(file)
    earlier = step.previous if isinstance(step, Design) else None
    write_record(new_record((step,) if earlier is None else (earlier, step), cohort, id), file)


def load(path: PathLike, cohort: TableLike | None = None) -> Design | Sample:
    """Open a study record, and return the design or sample that was added to it last.

    Nothing in the file is run. Given `cohort`, this raises an `InputError` if its units or
    values differ from those saved; cells that were empty may have been filled in, and columns
    added or removed. If the record has IDs, the result follows the cohort's present order of units.

    Example:
        >>> import jtwophase as jt
        >>> jt.draw([0.5] * 10, seed=1).save("study.jtp")
        >>> jt.load("study.jtp").n
        5
    """
    file = as_path(path)
    record = read_record(file)
    step = record.steps[-1]
    if isinstance(step, FirstWave):
        raise InputError(f"{file} only plans a first wave. Run `jtwophase draw` on it first.")
    if cohort is None:
        return step
    table = in_units_of(record, cohort)
    try:
        order = match_units(record, table, "`cohort`")
    except InputError as error:
        rows = [note for note in notes_of(cohort) if message_of(note).code == "odd_row"]
        raise InputError(" ".join([str(error), *rows[:3]])) from None
    if change := describe_change(record, cohort, order, "`cohort`"):
        in_values = message_of(change).code == "values_changed"
        remedy = "drop the column" if in_values else "load without `cohort`"
        raise InputError(f"{change} Use the original or, to accept a correction, {remedy}.")
    if order is None and not any(name in table for name in record.prints):
        warn(
            f"Only the number of rows could be checked: {file} knows none of the cohort's "
            "columns. Pass `cohort` and `id` when saving."
        )
    if lacking := {k: v for k, v in record.roles.items() if k not in CohortTable(cohort).roles}:
        roles = ", ".join(f"{role}={name!r}" for role, name in record.roles.items())
        warn(
            f"`cohort` does not name the {' or '.join(lacking)} with which {file} was saved. "
            f"Design and fit with jt.Cohort(table, {roles})."
        )
    return step if order is None else _reordered(step, np.argsort(order))


def new_record(steps: tuple[Step, ...], cohort: TableLike | None, id: str | None) -> Record:
    """A record of `steps`, with the IDs and the fingerprint of `cohort`."""
    record = Record(steps)
    if cohort is None:
        if id is not None:
            raise InputError("`id` names a column of `cohort`, so pass that too.")
        return record
    table = CohortTable(cohort)
    unit = table.roles.get("unit")
    if table.n_units != record.n_units:
        remedy = " If units have several rows, give jt.Cohort(table, unit=...)."
        raise InputError(
            f"`cohort` has {table.n_units:,} {'units' if unit else 'rows'}, not {record.n_units:,}."
            + remedy * (not unit and table.n_rows > record.n_units)
        )
    if id is not None and not isinstance(id, str):
        raise InputError(f"`id` must be the name of a column, not {type(id).__name__}.")
    if unit is not None:
        record = replace(record, sizes=table.units.sizes, row_id=None if id == unit else id)
        id = unit
        if record.row_id is not None:
            row_keys(table, unit, record.row_id)
    ids = None if id is None else ids_of(table, id)
    return replace(record, id=id, ids=ids, prints=fingerprint(table, id), roles=table.roles)


def in_units_of(record: Record, cohort: TableLike) -> CohortTable:
    """The table, with its rows grouped into units as the record's were."""
    table, unit = CohortTable(cohort), record.roles.get("unit")
    given = table.roles.get("unit", unit)
    if given != unit and (unit or record.prints):
        raise InputError(f"The record was saved with `unit={unit!r}`, not `unit={given!r}`.")
    if unit is not None:
        table.roles = {"unit": unit}
    return table


def require_replaceable(file: Path) -> None:
    """Refuse to replace anything but a record from which nothing has been drawn."""
    if not file.is_file() or file.stat().st_size == 0:
        return
    remedy = "Choose another name, or set `overwrite`."
    try:
        drawn = read_record(file).sample
    except InputError:
        raise InputError(f"{file} exists and is no readable study record. {remedy}") from None
    if drawn is not None:
        raise InputError(
            f"{file} holds a drawn sample of {drawn.n:,} units. " + coded("drawn", remedy)
        )


def match_units(record: Record, table: CohortTable, name: str) -> Ints | None:
    """The unit of `table` for each of the record's, or `None` if there are no IDs to go by."""
    if record.id is None or record.ids is None:
        if table.n_units != record.n_units:
            found = f"{table.n_units:,} {'units' if table.units.repeated else 'rows'}"
            raise InputError(f"{name} has {found}, but the record is for {record.n_units:,}.")
        return None
    ids = ids_of(table, record.id)
    if ids.equals(record.ids):
        return np.arange(record.n_units)
    if not ids.isin(record.ids).all():
        printed = as_printed_in_single(ids)
        ids = printed if printed.isin(record.ids).all() else ids
    order = ids.get_indexer(record.ids)
    lost, new = record.ids[order < 0], ids[record.ids.get_indexer(ids) < 0]
    if len(lost) or len(new):
        parts = [_count(lost, "of its IDs are gone"), _count(new, "are new")]
        hint = near_miss(new[0], lost) if len(new) else ""
        raise InputError(
            f"{name} is not the cohort of the record: {' and '.join(filter(None, parts))}.{hint} "
            "The probabilities hold only for the units that the design was made for."
        )
    return order


def describe_change(record: Record, cohort: TableLike, order: Ints | None, name: str) -> str | None:
    """A sentence on the values that differ from the record's, if any do."""
    table = in_units_of(record, cohort)
    if record.sizes is not None and record.ids is not None:
        sizes = table.units.sizes[order]
        if (differ := np.flatnonzero(sizes != record.sizes)).size:
            first, others = differ[0], f", and {differ.size - 1:,} more differ" * (differ.size > 1)
            return (
                f"{name} has changed since the record was saved: ID {record.ids[first]!r} has "
                f"{sizes[first]:,} rows in place of {record.sizes[first]:,}{others}."
            )
    changed, reordered = changed_columns(record.prints, table, order)
    if changed and (reread := only_read_differently(record, cohort, order, changed)):
        warn(
            f"{name} is read differently than when the record was saved, in {listing(reread)}. "
            "The sample is still valid, and results use the present reading."
        )
        changed = [column for column in changed if column not in reread]
    if changed and reordered and order is None:
        raise InputError(
            f"The rows of {name} seem to be in another order than when the record was saved, and "
            "it has no IDs to match them by. Restore the order, and save with `id` from then on."
        )
    if not changed:
        return None
    text = f"{name} has changed since the record was saved, in the values of {listing(changed)}."
    return coded("values_changed", text, columns=changed)


def _count(ids: pd.Index, what: str) -> str:
    return f"{len(ids):,} {what} ({listing(ids[:3])})" if len(ids) else ""


def _reordered(step: Design | Sample, units: Ints) -> Design | Sample:
    """The same design or sample, with the record's unit `units[k]` in row k."""
    names = ("pi", "strata", "selected", "wave", "balance", "_costs")
    per_unit = {name: getattr(step, name, None) for name in names}
    moved = {name: values[units] for name, values in per_unit.items() if values is not None}
    if isinstance(step, Design) and step.previous is not None:
        moved["previous"] = _reordered(step.previous, units)
    if isinstance(step, Design) and step._worst is not None:
        worst = step._worst.get()
        moved["_worst"] = Deferred(worst._replace(risk=worst.risk[units]))
    return replace(step, **moved)
