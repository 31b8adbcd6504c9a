"""The `draw` command."""

import codecs
import secrets
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ..design.result import Design
from ..errors import InputError
from ..io.archive import Record, read_record, write_record
from ..io.writing import atomic, csv_bytes
from ..sampling.draw import draw_wave
from ..sampling.sample import Sample
from .output import Output
from .study import id_column, require_free, stored_settings


def draw_sample(
    output: Output,
    path: Path,
    seed: int | None,
    out: Path | None,
    method: str | None,
    overwrite: bool,
    redraw: bool,
) -> None:
    """Draw the wave that the record plans. If it is drawn already, only write its list again."""
    record = read_record(path)
    id, last = id_column(record, path), record.steps[-1]
    updated = None
    if isinstance(last, Sample) and not redraw:
        _require_same_draw(last, path, seed, method)
        sample = last
    else:
        chosen = secrets.randbelow(10**9) if seed is None else seed
        steps = record.steps[:-1] if isinstance(last, Sample) else record.steps
        sample = _draw(replace(record, steps=steps), path, chosen, method)
        updated = replace(record, steps=(*steps, sample))
    wave = int(sample.wave.max())
    if not sample.n or (updated and wave < len(sample.seeds)):
        raise InputError("This draw selected nobody. Use the default `method`, of fixed size.")
    listed = pd.DataFrame({id: record.ids, "wave": wave})[sample.wave == wave]
    content = csv_bytes(listed)
    # Excel takes a file without the mark for the local code page.
    content = content if content.isascii() else codecs.BOM_UTF8 + content
    out = out or path.with_name(f"{path.stem}-wave{wave}.csv")
    require_free(out, overwrite or (out.is_file() and out.read_bytes() == content), [path])
    # The list appears only once the record holds the draw.
    with atomic(out) as scratch:
        scratch.write_bytes(content)
        if updated is not None:
            write_record(updated, path)
    seed = sample.seeds[-1] if sample.seeds else None
    output.say(
        f"Wave {wave} {'is' if updated else 'was already'} drawn: {len(listed):,} units "
        f"({sample.method}, seed {seed}), {sample.n:,} in all. Their IDs are in {out}.",
        wave=wave,
        n=len(listed),
        total=sample.n,
        method=sample.method,
        seed=seed,
        list=str(out),
        ids=listed[id].tolist(),
    )


def _require_same_draw(sample: Sample, path: Path, seed: int | None, method: str | None) -> None:
    if seed not in (None, *sample.seeds[-1:]) or method not in (None, sample.method):
        raise InputError(
            f"{path} already holds this wave's sample. Leave out `seed` and `method` to list it "
            "again, or add a wave with: jtwophase design --previous. `redraw` discards it, but "
            "choosing among draws makes the probabilities false."
        )


def _draw(record: Record, path: Path, seed: int, method: str | None) -> Sample:
    if not record.steps or isinstance(step := record.steps[-1], Sample):
        raise InputError(f"{path} holds a sample but not its design, so it cannot be drawn anew.")
    if isinstance(step, Design):
        return step.draw(seed, method)
    estimator = stored_settings(record).estimator
    return draw_wave(step.pi, seed, method, strata=step.strata, estimator=estimator)
