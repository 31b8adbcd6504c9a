"""The `design` command: a first wave, a design from a pilot, or a later wave."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jtwophase as jt

from ..core.checks import as_choice, as_count, as_groups
from ..design.result import Design
from ..errors import InputError
from ..io.archive import Plan, Record, write_record
from ..io.locking import locked
from ..io.record import new_record, require_replaceable
from ..io.tables.reader import DataFile
from ..io.writing import same_file
from ..sampling.sample import Sample
from .files import remember, require_no_input
from .imputing import design_models, impute_families
from .inputs import Inputs, naming_rows
from .modelling import (
    Needs,
    describe_model,
    group_columns,
    model_of,
    modelled_in,
    needs_of,
    optimize_options,
    strata_of,
)
from .output import Output, figure
from .running import Reading
from .settings import GOAL, Settings
from .study import Study, read_cohort, read_pilot, require_columns
from .user_code import code_files, is_code

_NEED_A_MODEL = ("budget", "cost", "target_se", "lower", "upper", "solver", "tol")
_EXPECTING = ("seed", "draws", "condition_on_outcome")
_FACTS = (
    *("n", "cost", "criterion", "estimator", "value", "efficiency", "equivalent_n"),
    *("gap", "converged", "solver"),
)


def design_study(
    output: Output,
    settings: Settings,
    reading: Reading,
    id: str | None,
    overwrite: bool,
    accept_changes: bool,
    *,
    cohort: Path,
    pilot: Path | None,
    labs: list[Path],
    previous: Path | None,
    out: Path | None,
) -> None:
    """Write a record with the next design, and show the design."""
    if len(settings.chosen("n", "budget", "target_se")) != 1:
        raise InputError("Give one of `n`, `budget` (with `cost`) and `target_se`.")
    if previous is None and labs:
        raise InputError("`lab` goes with `previous`, the record of the waves so far.")
    if previous is not None and (pilot is not None or settings.allocation is not None):
        raise InputError(
            "A later wave learns from the earlier ones: drop --pilot and `allocation`."
        )
    out = out or previous or Path("study.jtp")
    in_place = previous is not None and same_file(out, previous)
    given_files = [cohort, pilot, *labs, *code_files(settings.models)]
    with locked(out):
        study = previous and Study.open(output, reading, previous, cohort, accept_changes)
        require_no_input(out, given_files, *((study.record, study.path) if study else ()))
        if not (overwrite or in_place):
            require_replaceable(out)
        if study is None:
            record = _start(Inputs(output, reading), settings, cohort, pilot, id or "id", out)
        elif id is not None and id.casefold() != study.id.casefold():
            raise InputError(f"The record's IDs are in column {study.id!r}. Leave out `id`.")
        else:
            record = _continue(study, settings, labs, out)
        write_record(record, out)
    step = record.steps[-1]
    if isinstance(step, Design):
        _show_design(output, step)
    elif isinstance(step, Plan):
        _show_plan(output, step)
    output.say(f"Saved {out}. Next: jtwophase draw {out}", record=str(out))


def anticipation_of(
    inputs: Inputs, settings: Settings, cohort: DataFile, pilot: Path | None, id: str
) -> Any:
    """What measuring each unit is expected to give, under the models in `settings`."""
    model, measured = model_of(settings), None
    if pilot is not None:
        measured = read_pilot(inputs, pilot, settings, cohort, id)
    inputs.require_options_used()
    with naming_rows({"pilot": measured or cohort}):
        guesses = design_models(settings, measured and measured.frame)
    with naming_rows({"cohort": cohort}, id):
        anticipated = jt.anticipate(model, cohort.frame, guesses, **settings.chosen(*_EXPECTING))
    _show_model(inputs.output, settings, cohort, measured)
    return anticipated


def require_phase_one(cohort: DataFile, needs: Needs) -> None:
    """Every column must be in the cohort, unless a design model supplies it."""
    if needs.possible is None:
        names = [name for name in needs.columns if name not in needs.imputed]
        require_columns(cohort, names, "A variable that phase 2 will measure needs `impute`.")


def _start(
    inputs: Inputs, settings: Settings, path: Path, pilot: Path | None, id: str, out: Path
) -> Record:
    needs = needs_of(settings)
    cohort = read_cohort(inputs, path, id, needs)
    require_phase_one(cohort, needs)
    require_columns(cohort, _design_columns(settings))
    unfitted = not all(map(is_code, settings.impute))
    step: Design | Plan
    if pilot is None and (unfitted or settings.model is None):
        inputs.require_options_used()
        with naming_rows({"cohort": cohort}, id):
            step = _first_wave(settings, cohort.frame)
        _show_model(inputs.output, settings, cohort)
    else:
        if settings.allocation is not None:
            raise InputError("`allocation` is for a first wave with no pilot. Leave it out.")
        anticipated = anticipation_of(inputs, settings, cohort, pilot, id)
        with naming_rows({"cohort": cohort}, id):
            step = jt.optimize(anticipated, **optimize_options(settings, cohort.frame))
    record = new_record((step,), cohort.frame, id)
    command = remember(out, settings, inputs, cohort=path, pilot=pilot)
    return replace(record, command=command)


def _continue(study: Study, settings: Settings, labs: list[Path], out: Path) -> Record:
    sample, steps = study.sample, study.record.steps
    settings = settings.completed(study.stored, GOAL)
    needs = needs_of(settings)
    _warn_of_another_model(study, settings)
    cohort = study.read_cohort(needs)
    require_columns(cohort, _design_columns(settings))
    data = study.with_measurements(cohort, labs, needs)
    data = replace(data, name=f"{data.name} (with the files of --lab)")
    with naming_rows({"cohort": data, "data": data}, study.id):
        options = optimize_options(settings, data.frame)
        options |= settings.chosen(*_EXPECTING)
        guesses = design_models(settings, data.frame, sample)
        design = jt.next_wave(model_of(settings), data.frame, sample, guesses, **options)
    _show_model(study.inputs.output, settings, data)
    # A design from which nothing was drawn gives way to the new one.
    steps = steps if isinstance(steps[-1], Sample) else steps[:-1]
    prints = study.record.prints | new_record((design,), cohort.frame, None).prints
    prints.pop(study.id, None)
    earlier = (study.record, study.path)
    command = remember(out, settings, study.inputs, earlier, cohort=study.cohort_path)
    return replace(study.record, steps=(*steps, design), prints=prints, command=command)


def _warn_of_another_model(study: Study, settings: Settings) -> None:
    """The record keeps only the latest model, so the way back must be spelt out."""
    stored = study.stored
    before, after = describe_model(stored), describe_model(settings)
    if stored.model is None or "".join(before.split()) == "".join(after.split()):
        return
    if stored.time is None and not is_code(stored.model):
        stored = replace(stored, family=stored.family or "gaussian")
    study.inputs.output.warn(
        f"This wave changes the study's model from {before} to {after}, which the fit and later "
        "waves will use too. To keep the model, design this wave again with: "
        + stored.flags("model", "family", "time", "event", "theta")
    )


def _design_columns(settings: Settings) -> list[str]:
    """What strata, costs and bounds read, all of which must be known for everyone."""
    per_unit = Settings(**settings.chosen("cost", "lower", "upper"))
    return [*group_columns(settings), *needs_of(per_unit).columns]


def _first_wave(settings: Settings, cohort: pd.DataFrame) -> Plan:
    if unusable := list(settings.chosen(*_NEED_A_MODEL)):
        raise InputError(f"`{unusable[0]}` needs `model` and --pilot. A first wave takes only `n`.")
    if settings.model is not None:
        model_of(settings)
    impute_families(settings)
    as_choice(settings.estimator or "ipw", "estimator", ("ipw", "raking"))
    as_choice((settings.criterion or "D").upper(), "criterion", ("A", "D", "E"))
    allocation = as_choice(
        settings.allocation or "balanced", "allocation", ("balanced", "proportional")
    )
    strata = strata_of(settings, cohort)
    if strata is None:
        return Plan(jt.inclusion_probabilities(np.ones(len(cohort)), as_count(settings.n, "n")))
    _, codes = as_groups(strata, "strata")
    sizes = np.bincount(codes)
    if as_count(settings.n, "n") < (least := np.minimum(sizes, 2).sum()):
        raise InputError(
            f"`n` is {settings.n:,}, but two units from each stratum make {least:,}. "
            "Raise `n`, or use fewer strata."
        )
    spread = 1 / sizes if allocation == "balanced" else np.ones(sizes.size)
    return Plan((jt.allocate(sizes, spread, settings.n) / sizes)[codes], strata)


def _show_model(output: Output, settings: Settings, *files: DataFile | None) -> None:
    if settings.model is not None:
        output.say(describe_model(settings), model=settings.model)
    modelled = modelled_in(settings, *(file.frame for file in files if file is not None))
    output.say(modelled and f"Modelling {modelled}.", modelled=modelled)


def _show_plan(output: Output, plan: Plan) -> None:
    n, how = round(plan.pi.sum()), "at random" if plan.strata is None else "within strata"
    output.say(
        f"With no pilot, this is a first wave: {n:,} of {plan.pi.size:,} units, {how}.",
        wave=1,
        optimized=False,
        units=plan.pi.size,
        n=n,
    )
    if plan.strata is not None:
        labels, codes = as_groups(plan.strata, "strata")
        counts = {
            "size": np.bincount(codes),
            "n": np.rint(np.bincount(codes, plan.pi)).astype(int),
        }
        output.table("strata", pd.DataFrame(counts, pd.Index(labels, name="stratum")))


def _show_design(output: Output, design: Design) -> None:
    wave = 1 if design.previous is None else int(design.previous.wave.max()) + 1
    proof = "no bound on its loss" if design.gap is None else f"within {design.gap:.1e} of the best"
    output.say(
        f"Wave {wave}: {figure(round(design.n, 1))} of {design.pi.size:,} units, "
        f"{design.criterion}-optimal for {design.estimator} ({proof}).",
        wave=wave,
        optimized=True,
        units=design.pi.size,
        **{name: getattr(design, name) for name in _FACTS},
    )
    output.say(
        f"Efficiency against equal probabilities: {design.efficiency:.2f}. They would need "
        f"{design.equivalent_n:,.0f} units to be as precise."
    )
    output.table("parameters", design.summary())
    if design.strata is not None:
        output.table("strata", design.by_stratum())
