"""Drawing a planned wave, and listing it for the laboratory."""

import secrets
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

from ...design.result import Design
from ...errors import InputError
from ...io.archive import Record, Step, is_as_read, write_record
from ...io.locking import locked
from ...io.writing import atomic, same_file, set_aside
from ...sampling.draw import prepare_wave
from ...sampling.sample import Method, Sample
from ..request import Request, action
from ..saved import SavedStudy, holds, require_writable


class Drawn(NamedTuple):
    """The sample so far, and its latest wave."""

    sample: Sample
    wave: int
    ids: list[str]
    is_new: bool
    listed_in: Path
    cost: tuple[float, float] | None
    """What the wave costs, and what was expected."""


@action
def draw_sample(
    call: Request,
    path: Path,
    seed: int | None = None,
    out: Path | None = None,
    method: str | None = None,
    overwrite: bool = False,
    redraw: bool = False,
) -> Drawn:
    """Draw the wave that the record plans. If it is drawn already, only write its list again."""
    with locked(path):
        study = SavedStudy.read(path)
        _, steps = study.id, study.record.steps  # A record without IDs is refused before any draw.
        if isinstance(last := steps[-1], Sample) and not redraw:
            _require_same_draw(last, path, seed, method)
            sample = last
        else:
            steps = steps[:-1] if isinstance(last, Sample) else steps
            sample = _draw(study, steps, secrets.randbelow(10**9) if seed is None else seed, method)
            steps = (*steps, sample)
        is_new, wave = sample is not last, int(sample.wave.max())
        if not sample.n or (is_new and wave < len(sample.seeds)):
            raise InputError("This draw selected nobody. Use the default `method`, of fixed size.")
        out = out or study.sibling(f"-wave{wave}.csv")
        record = replace(study.record, steps=steps, command=study.with_list(out, wave))
        updated = SavedStudy(path, record)
        content = updated.list_content(wave)
        require_writable(call, study, out, overwrite or holds(out, content), but_wave=wave)
        if is_new:
            _write_both(record, path, content, out)
        elif not holds(out, content):
            with atomic(out) as scratch:
                scratch.write_bytes(content)
    for file, listed in study.lists().items():
        if is_new and listed == wave and file.is_file() and not same_file(file, out):
            call.remarks.warn(f"{file} lists the discarded draw. Do not measure from it.")
    spent = None
    if isinstance(design := steps[-2:][0], Design) and design._costs is not None:
        spent = round(float(design._costs[sample.wave == wave].sum()), 9), round(design.cost, 9)
    return Drawn(sample, wave, updated.drawn_ids(wave), is_new, out, spent)


def _write_both(record: Record, path: Path, content: bytes, out: Path) -> None:
    """Change the record and its list so that `out`, whenever it exists, is the record's sample.

    An old list goes before the record changes, and the new one comes after.
    """
    try:
        with atomic(out) as scratch:
            scratch.write_bytes(content)
            with set_aside(out, still_valid=lambda: is_as_read(record, path)):
                write_record(record, path)
    except InputError as error:
        if is_as_read(record, path):
            raise InputError(f"{error} Nothing was drawn.") from None
        raise InputError(
            f"{error} To list the record's sample, run: jtwophase draw {path}"
        ) from None


def _require_same_draw(sample: Sample, path: Path, seed: int | None, method: str | None) -> None:
    if seed not in (None, *sample.seeds[-1:]) or method not in (None, sample.method):
        raise InputError(
            f"{path} already holds this wave's sample. Leave out `seed` and `method` to list it "
            "again, or add a wave with: jtwophase design --previous. `redraw` discards it, but "
            "choosing among draws makes the probabilities false."
        )


def _draw(study: SavedStudy, steps: tuple[Step, ...], seed: int, method: str | None) -> Sample:
    if not steps or isinstance(step := steps[-1], Sample):
        raise InputError(
            f"{study.path} holds a sample but not its design, so it cannot be drawn anew."
        )
    if isinstance(step, Design):
        return step.draw(seed, cast(Method | None, method))  # `draw` checks it
    estimator = study.settings.estimator
    return prepare_wave(step.pi, method, strata=step.strata, cost=1.0, estimator=estimator)(seed)
