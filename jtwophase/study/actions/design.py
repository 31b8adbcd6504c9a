"""Planning a wave: a first wave, a design from a pilot, or a later wave."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, cast

import numpy as np

import jtwophase as jt

from ...core.checks import as_choice, as_count, as_groups
from ...core.cohort import CohortTable
from ...core.types import Ints, TableLike
from ...design.result import Design
from ...errors import InputError, coded, message_of, warn
from ...io.archive import FirstWave, Record, write_record
from ...io.ids import row_keys
from ...io.joining import Keys
from ...io.locking import locked
from ...io.record import new_record, require_replaceable
from ...io.tables.grid import name_key
from ...io.tables.reader import DataFile
from ...io.writing import same_file
from ...sampling.sample import Sample
from ..inputs import Inputs, about_files
from ..modelling.arguments import (
    NeededColumns,
    cases_and_strata,
    declared,
    needs_of,
    optimize_options,
    strata_of,
)
from ..modelling.models import (
    ModelUsed,
    describe_model,
    design_models,
    impute_families,
    model_of,
    modelled_in,
    require_one_each,
)
from ..modelling.settings import FORMULA, GOAL, GROUPS, ROLES, SUBGROUPS, Settings
from ..modelling.user_code import is_code
from ..request import Request, action
from ..saved import SavedStudy, remember, require_no_input
from ..tables import StudyTables, in_order, lacks_column, read_pilot, require_columns

_NEED_A_MODEL = ("budget", "cost", "target_se", "lower", "upper", "solver", "tol")
EXPECTING = ("seed", "draws", "condition_on_outcome")


class Planned(NamedTuple):
    """The next wave, and the record that now holds it."""

    step: Design | FirstWave
    model: ModelUsed
    study: SavedStudy


@action
def design_study(
    call: Request,
    cohort: Path,
    id: str | None = None,
    pilot: Path | None = None,
    previous: Path | None = None,
    labs: Sequence[Path] = (),
    out: Path | None = None,
    overwrite: bool = False,
) -> Planned:
    """Write a record with the next design."""
    settings = Settings.given(call.options)
    if len(settings.chosen("n", "budget", "target_se")) != 1:
        raise InputError("Give one of `n`, `budget` (with `cost`) and `target_se`.")
    if previous is None and labs:
        raise InputError("`lab` goes with `previous`, the record of the waves so far.")
    if previous is not None and (pilot is not None or settings.allocation is not None):
        raise InputError(
            "A later wave learns from the earlier ones: drop --pilot and `allocation`."
        )
    if settings.case_cohort and settings.cases is None:
        raise InputError("`case_cohort` needs `cases`: the column that marks them.")
    if settings.cases is not None and (previous or pilot or settings.allocation):
        raise InputError(
            "`cases` plans a first wave by a rule, so drop `previous`, --pilot and `allocation`. "
            "For the precision of such a design, give `cases` to `jtwophase compare`."
        )
    out = out or previous or Path("study.jtp")
    in_place = previous is not None and same_file(out, previous)
    with locked(out):
        tables = StudyTables.of(SavedStudy.read(previous), call) if previous else None
        require_no_input(call, out, but=previous)
        if tables:
            tables.study.require_not_own(out)
        if not (overwrite or in_place):
            require_replaceable(out)
        if tables is None:
            inputs = Inputs(call.remarks, call.reading)
            keys, settings = _first_keys(settings, id), settings.with_means().with_estimator()
            record, model = _start(inputs, settings, cohort, pilot, keys, out)
        else:
            record, model = _continue(tables, settings, labs, out)
        write_record(record, out)
    return Planned(cast(Design | FirstWave, record.steps[-1]), model, SavedStudy(out, record))


def anticipation_of(
    inputs: Inputs, settings: Settings, cohort: DataFile, pilot: Path | None, keys: Keys
) -> tuple[jt.Anticipation, ModelUsed]:
    """What measuring each unit is expected to give, under the models in `settings`."""
    model, measured = model_of(settings), None
    if pilot is not None:
        measured = read_pilot(inputs, pilot, settings, cohort, keys)
    inputs.require_options_used()
    with about_files({"pilot": measured or cohort}):
        guesses = design_models(settings, measured.frame if measured else None)
    with about_files({"cohort": cohort, "pilot": measured or cohort}, keys.id):
        table = declared(settings, cohort.frame)
        anticipated = jt.anticipate(model, table, guesses, **settings.chosen(*EXPECTING))
    return anticipated, ModelUsed(settings, modelled_in(settings, cohort, measured))


def require_phase_one(cohort: DataFile, needs: NeededColumns) -> None:
    """Every column must be in the cohort, unless a design model supplies it."""
    if needs.possible is None:
        names = [name for name in needs.columns if name not in needs.imputed]
        require_columns(
            cohort,
            names,
            "A variable that phase 2 will measure needs `learn` or `impute`, or `predicted`.",
        )


def _first_keys(settings: Settings, id: str | None) -> Keys:
    if settings.unit is None:
        return Keys(id or "id")
    if settings.number_rows:
        raise InputError("`unit` names the units' IDs, so leave out `number_rows`.")
    is_own = id is not None and name_key(id) != name_key(settings.unit)
    return Keys(settings.unit, True, id if is_own else None)


def _start(
    inputs: Inputs, settings: Settings, path: Path, pilot: Path | None, keys: Keys, out: Path
) -> tuple[Record, ModelUsed]:
    needs, id = needs_of(settings), keys.id
    try:
        cohort = inputs.read_cohort(path, needs.hints(keys), settings.number_rows)
    except InputError as error:
        remedy = ""
        if lacks_column(error, id) and not keys.repeats:
            remedy = " Name the column of IDs with `id` or, if there is none, pass `number_rows`."
        elif error.part("repeated_id"):
            remedy = f" If units have several rows, such as visits, give `unit={id!r}`."
        raise InputError(message_of(error) + remedy) from None
    require_columns(cohort, [*settings.roles.values(), keys.row_id or id])
    require_phase_one(cohort, needs)
    require_columns(cohort, _design_columns(settings))
    if keys.repeats:
        units = CohortTable(jt.Cohort(cohort.frame, unit=id))
        cohort, _ = in_order(cohort, units, np.arange(units.n_units))
    with about_files({"cohort": cohort}, id):
        table = declared(settings, cohort.frame)
        if keys.row_id is not None:
            row_keys(CohortTable(table), id, keys.row_id)
    step: Design | FirstWave
    if pilot is None and (settings.fitted_formulas or settings.cases or not settings.has_model):
        inputs.require_options_used()
        with about_files({"cohort": cohort}, id):
            step = _first_wave(settings, table)
        model = ModelUsed(settings, modelled_in(settings, cohort))
    else:
        if settings.allocation is not None:
            raise InputError("`allocation` is for a first wave with no pilot. Leave it out.")
        anticipated, model = anticipation_of(inputs, settings, cohort, pilot, keys)
        with about_files({"cohort": cohort}, id):
            step = jt.optimize(anticipated, **optimize_options(settings, table))
    command = remember(out, settings, inputs, cohort=path, pilot=pilot)
    return replace(new_record((step,), table, keys.row_id or id), command=command), model


def _continue(
    tables: StudyTables, given: Settings, labs: Sequence[Path], out: Path
) -> tuple[Record, ModelUsed]:
    study, sample, steps = tables.study, tables.study.sample, tables.study.record.steps
    settings = given.completed(study.settings, GOAL).with_estimator()
    needs = needs_of(settings)
    cohort = tables.read_cohort(needs)
    require_columns(cohort, _design_columns(settings))
    data = tables.with_measurements(cohort, labs, needs)
    data = replace(data, name=f"{data.name} (with the files of --lab)")
    with about_files({"cohort": data, "data": data}, study.id):
        table = declared(settings, data.frame)
        options = optimize_options(settings, table) | settings.chosen(*EXPECTING)
        guesses = design_models(settings, table, sample)
        design = jt.next_wave(model_of(settings), table, sample, guesses, **options)
    _warn_of_another_model(study.settings, settings)
    model = ModelUsed(settings, modelled_in(settings, data))
    # A design from which nothing was drawn gives way to the new one.
    steps = steps if isinstance(steps[-1], Sample) else steps[:-1]
    with about_files({"cohort": cohort}, study.id):
        now = new_record((design,), declared(settings, cohort.frame), tables.keys.row_id)
    # The prints of columns that are no longer read hold only for the same rows.
    same_rows = now.sizes is None or np.array_equal(now.sizes, cast(Ints, study.record.sizes))
    prints = (study.record.prints if same_rows else {}) | now.prints
    prints.pop(study.id, None)
    command = remember(out, settings, tables.inputs, study, labs, cohort=tables.cohort_path)
    record = replace(study.record, roles=now.roles, sizes=now.sizes, row_id=now.row_id)
    return replace(record, steps=(*steps, design), prints=prints, command=command), model


def _warn_of_another_model(stored: Settings, settings: Settings) -> None:
    """The record keeps only the latest model, so the way back must be spelt out."""
    before, after = describe_model(stored), describe_model(settings)
    if not stored.has_model:
        return
    same = "".join(before.split()) == "".join(after.split())
    more = stored.model is None and set(stored.mean) <= set(settings.mean)
    if same or (more and stored.chosen(*SUBGROUPS) == settings.chosen(*SUBGROUPS)):
        return
    if stored.model is not None and not stored.chosen("time", "q") and not is_code(stored.model):
        stored = replace(stored, family=stored.family or "gaussian")
    flags = stored.chosen(*FORMULA, "mean", *SUBGROUPS)
    flags |= {"whole_cohort": True} if settings.chosen(*SUBGROUPS) else {}
    way_back = " ".join(f"`{name}={value!r}`" for name, value in flags.items())
    warn(
        f"This wave changes the study's model from {before} to {after}, which the fit and later "
        "waves will use too. To keep the model, design this wave again with: "
        + coded("model_changed", way_back, **flags)
    )


def _design_columns(settings: Settings) -> list[str]:
    """What strata, a survey, costs and bounds read, all of which must be known for everyone."""
    return [*needs_of(settings.only(*GROUPS, *ROLES, "cases", "cost", "lower", "upper")).columns]


def _first_wave(settings: Settings, cohort: TableLike) -> FirstWave:
    if unusable := list(settings.chosen(*_NEED_A_MODEL)):
        raise InputError(
            f"`{unusable[0]}` needs `model` and --pilot, or `mean` and `predicted`. "
            "A first wave takes only `n`."
        )
    if settings.has_model:
        # A fault that phase 1 shows must not wait until the measurements have been paid for.
        table = CohortTable(cohort)
        model_of(settings).check_known(table, needs_of(settings).imputed, np.arange(table.n_rows))
    impute_families(settings)
    require_one_each(settings)
    for text in settings.learn:
        jt.learn(text)
    as_choice(settings.estimator or "ipw", "estimator", ("ipw", "raking"))
    as_choice((settings.criterion or "D").upper(), "criterion", ("A", "D", "E"))
    allocation = as_choice(
        settings.allocation or "balanced", "allocation", ("balanced", "proportional")
    )
    if settings.cases is not None:
        groups = cases_and_strata(settings.cases, settings, cohort)
        # The rule reads no model, so any influence will do.
        anything = jt.Anticipation.from_influence(np.cos(np.arange(len(groups["cases"])))[:, None])
        kind: Any = "case_cohort" if settings.case_cohort else "case_control"
        ruled = jt.standard_design(anything, kind, settings.n, **groups)
        return FirstWave(ruled.pi, ruled.strata)
    strata = strata_of(settings, cohort)
    if strata is None:
        equal = np.ones(CohortTable(cohort).n_units)
        return FirstWave(jt.inclusion_probabilities(equal, as_count(settings.n, "n")))
    _, codes = as_groups(strata, "strata")
    sizes = np.bincount(codes)
    if as_count(settings.n, "n") < (least := np.minimum(sizes, 2).sum()):
        raise InputError(
            f"`n` is {settings.n:,}, but two units from each stratum make {least:,}. "
            "Raise `n`, or use fewer strata."
        )
    spread = 1 / sizes if allocation == "balanced" else np.ones(sizes.size)
    return FirstWave((jt.allocate(sizes, spread, settings.n) / sizes)[codes], strata)
