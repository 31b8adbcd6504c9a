"""The study record on disk: a ZIP archive of JSON and plain arrays, described in docs/files.md.

Every release must read what any earlier one wrote. Add keys freely; for any other change, raise
`FORMAT_VERSION` and keep reading the old form.
"""

import json
import math
import os
import re
import zipfile
import zlib
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..core.checks import as_groups, as_probabilities, as_vector
from ..core.types import ArrayLike, Floats, Ints
from ..design.result import Deferred, Design, WholeStudy, WorstCase
from ..design.risk.sentences import in_words
from ..errors import InputError
from ..sampling.sample import Method, Sample
from ..version import __version__
from .fingerprint import ColumnPrint
from .locking import locked
from .paths import reading
from .tables.grid import MOST_BYTES
from .writing import atomic, json_ready, real_path

FORMAT = "jtwophase study record"
FORMAT_VERSION = 2
"""The newest. A record gets the oldest that can hold it, so that older releases read it too."""
_ROLES = ("unit", "weights", "strata", "cluster")
_TABLE_ENDING = (
    r"(?i)\.([ct]sv|txt|(nd)?jsonl?|xls[xmb]?|ods|parquet|feather|dta|sav|sas7bdat|xpt)(\.gz)?$"
)
_LATER_OPTIONS = ("link", "trials", "dispersion", "q", "entry", "subset", "by")
"""A reader of format 1 would pass over these options of a command, and so fit another model."""
_TYPES = {"float64": "<f8", "int32": "<i4", "uint8": "u1"}
_DESIGN_MATRICES = ("covariance", "phase1", "equal_covariance")
_DESIGN_NUMBERS = ("value", "efficiency", "equivalent_n", "cost")
_DESIGN_WORDS = ("solver", "criterion", "estimator")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ArithmeticError, LookupError)
_WRONG_CONTENTS = (ValueError, TypeError, AttributeError)


@dataclass(frozen=True, eq=False)
class FirstWave:
    """The probabilities of a first wave that was planned with no model."""

    pi: Floats
    strata: NDArray[Any] | None = None


Step = FirstWave | Design | Sample


@dataclass(frozen=True, eq=False)
class Record:
    """A study so far."""

    steps: tuple[Step, ...]
    """What was designed and drawn, in order. A design follows the sample that it extends."""
    id: str | None = None
    ids: pd.Index | None = None
    prints: dict[str, ColumnPrint] = field(default_factory=dict)
    command: dict[str, Any] = field(default_factory=dict)
    """The options that the command line remembers. They are as untrusted as the file."""
    read_from: tuple[Path, int, int] | None = None
    """The file, with its inode and time of change when it was read."""
    roles: dict[str, str] = field(default_factory=dict)
    """The columns that a `jt.Cohort` names, by their argument. Its `unit` is also the `id`."""
    sizes: Ints | None = None
    """Each unit's number of rows, if there is a `unit`."""
    row_id: str | None = None
    """The column that tells a unit's rows apart."""

    @property
    def n_units(self) -> int:
        """The size of the cohort."""
        return self.steps[0].pi.size

    @property
    def sample(self) -> Sample | None:
        """All that has been drawn."""
        return next((step for step in self.steps[::-1] if isinstance(step, Sample)), None)

    @property
    def design(self) -> Design | None:
        """The latest design."""
        return next((step for step in self.steps[::-1] if isinstance(step, Design)), None)


def write_record(record: Record, path: Path) -> None:
    """Replace `path` by `record` in one step, unless that would undo another writer's work."""
    with locked(path), atomic(path) as scratch:
        with zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            _Writer(archive).record(record)
        source = record.read_from
        if source and source[0] == real_path(path) and not is_as_read(record, path):
            raise InputError(f"{path} was changed while this command ran. Run it again.")


def _version_for(record: Record) -> int:
    balanced = any(isinstance(step, Sample) and step.balance is not None for step in record.steps)
    settings = record.command.get("settings")
    later = isinstance(settings, dict) and any(name in settings for name in _LATER_OPTIONS)
    return 2 if balanced or later or record.roles else 1


def is_as_read(record: Record, path: Path) -> bool:
    """Whether `path` is still the very file from which `record` was read."""
    return path.exists() and record.read_from == _stamp(path, path.stat())


def _stamp(path: Path, status: os.stat_result) -> tuple[Path, int, int]:
    return real_path(path), status.st_ino, status.st_mtime_ns


def read_record(path: Path) -> Record:
    """Open a record of this or any earlier format."""
    with reading(path), path.open("rb") as stream:
        if stream.read(2) != b"PK":
            raise _no_record(path, "start")
        try:
            with zipfile.ZipFile(stream) as archive:
                header = _header(archive)
                if header is not None and header["format_version"] <= FORMAT_VERSION:
                    record = _Reader(archive, header["units"]).record(header)
                    return replace(record, read_from=_stamp(path, os.fstat(stream.fileno())))
        except (*_DAMAGE, *_WRONG_CONTENTS, OSError) as error:
            cause = f"{error} is lacking" if type(error) is KeyError else str(error).rstrip(".")
            raise InputError(f"{path} is damaged ({cause}). Restore it from a copy.") from None
    if header is None:
        raise _no_record(path, "contents list")
    raise InputError(
        f"{path} has format {header['format_version']}, from jtwophase "
        f"{header.get('library_version')}, and this release reads up to format {FORMAT_VERSION}. "
        "Upgrade jtwophase."
    )


def _no_record(path: Path, part: str) -> InputError:
    if re.search(_TABLE_ENDING, path.name):
        return InputError(
            f"{path} is a table, not a study record. Give the file that the design or the sample "
            "was saved in, such as study.jtp. A sample that was drawn elsewhere gets one in "
            "Python, from jt.Sample(...).save(...)."
        )
    return InputError(f"{path} is not a study record, or its {part} is damaged.")


def _header(archive: zipfile.ZipFile) -> dict[str, Any] | None:
    if sum(member.file_size for member in archive.infolist()) > 4 * MOST_BYTES:
        raise ValueError("it would unpack to more than 16 GB")
    if "record.json" not in archive.namelist():
        return None
    if archive.getinfo("record.json").file_size > MOST_BYTES // 10:
        raise ValueError("record.json is too large")
    header = json.loads(archive.read("record.json"))
    return header if header["format"] == FORMAT else None


@dataclass
class _Writer:
    archive: zipfile.ZipFile

    def record(self, record: Record) -> None:
        if record.ids is not None:
            self.archive.writestr("ids.json", json.dumps(record.ids.tolist()))
        header = {
            "format": FORMAT,
            "format_version": _version_for(record),
            "library_version": __version__,
            "saved": datetime.now(UTC).isoformat(timespec="seconds"),
            "units": record.n_units,
            "id": record.id,
            "fingerprint": {
                name: self.column(known, f"present/{number}")
                for number, (name, known) in enumerate(record.prints.items())
            },
            "steps": [self.step(step, f"steps/{k}") for k, step in enumerate(record.steps)],
            "command": record.command,
        }
        if record.roles:
            rows = self.array(record.sizes, "rows", "int32")
            header |= {"roles": record.roles, "row_id": record.row_id, "rows": rows}
        self.archive.writestr("record.json", json.dumps(json_ready(header), indent=1))

    def array(
        self, values: ArrayLike | None, name: str, kind: str = "float64"
    ) -> dict[str, Any] | None:
        if values is None:
            return None
        array = np.asarray(values).astype(_TYPES[kind], copy=False)
        # Probabilities hardly compress, and trying takes most of the time.
        method = zipfile.ZIP_STORED if kind == "float64" else zipfile.ZIP_DEFLATED
        self.archive.writestr(name, array.tobytes(), method)
        return {"file": name, "type": kind, "shape": array.shape}

    def column(self, known: ColumnPrint, name: str) -> dict[str, Any]:
        return {**vars(known), "present": self.array(known.present, name, "uint8")}

    def step(self, step: Step, folder: str) -> dict[str, Any]:
        entry: dict[str, Any] = {"kind": "plan", "pi": self.array(step.pi, f"{folder}/pi")}
        entry["strata"] = self.strata(step.strata, f"{folder}/strata")
        if isinstance(step, Sample):
            entry |= {"kind": "sample", "method": step.method, "estimator": step.estimator}
            entry |= {"seeds": step.seeds, "wave": self.array(step.wave, f"{folder}/wave", "int32")}
            if step.balance is not None:
                entry["balance"] = self.array(step.balance, f"{folder}/balance")
        elif isinstance(step, Design):
            entry |= {"kind": "design", "extends_sample": step.previous is not None}
            plain = ("names", *_DESIGN_NUMBERS, "gap", "converged", *_DESIGN_WORDS, "allocation")
            entry |= {name: getattr(step, name) for name in (*plain, "settings", "warnings")}
            for name in (*_DESIGN_MATRICES, "history"):
                entry[name] = self.array(getattr(step, name), f"{folder}/{name}")
            entry["kept"] = step._worst and step._worst.get().kept
            entry |= {"risk": self.array(step.risk, f"{folder}/risk"), "in_words": in_words(step)}
            entry["costs"] = self.array(step._costs, f"{folder}/costs")
            entry["whole_study"] = step._whole and step._whole._asdict()
        return entry

    def strata(self, strata: NDArray[Any] | None, name: str) -> dict[str, Any] | None:
        if strata is None:
            return None
        labels, codes = as_groups(strata, "strata")
        plain = json_ready(labels.astype(str) if labels.dtype.kind in "mM" else labels)
        if not _in_order(plain):
            # Allocations follow the sorted labels, which must sort the same way as text.
            width = len(str(len(plain)))
            plain = [f"{number:0{width}}: {label}" for number, label in enumerate(labels, 1)]
        return {"labels": plain, "codes": self.array(codes, name, "int32")}


def _in_order(labels: list[Any]) -> bool:
    """Whether labels are as distinct and as sorted in JSON as they were."""
    try:
        return np.array_equal(as_groups(_as_labels(labels), "strata")[1], np.arange(len(labels)))
    except TypeError:
        return False


def _as_labels(labels: list[Any]) -> NDArray[Any]:
    return pd.Series([tuple(x) if isinstance(x, list) else x for x in labels]).to_numpy()


@dataclass
class _Reader:
    archive: zipfile.ZipFile
    units: int

    def record(self, header: dict[str, Any]) -> Record:
        steps: list[Step] = []
        for entry in header["steps"]:
            steps.append(self.step(entry, steps[-1] if steps else None))
        if not steps:
            raise ValueError("it holds no design and no sample")
        prints = {name: self.column(entry) for name, entry in header["fingerprint"].items()}
        name = None if header["id"] is None else str(header["id"])
        ids = None if name is None else self.ids()
        record = Record(tuple(steps), name, ids, prints, dict(header["command"]))
        return self.with_roles(record, header) if "roles" in header else record

    def with_roles(self, record: Record, header: dict[str, Any]) -> Record:
        roles = dict(header["roles"])
        if not all(role in _ROLES and isinstance(name, str) for role, name in roles.items()):
            raise ValueError("the roles of the cohort's columns are unknown")
        if roles.get("unit", record.id) != record.id or ("unit" in roles) != bool(header["rows"]):
            raise ValueError("the IDs do not match the units")
        if "unit" not in roles:
            return replace(record, roles=roles)
        row_id = None if header["row_id"] is None else str(header["row_id"])
        sizes = self.array(header["rows"], (self.units,))
        return replace(record, roles=roles, sizes=sizes, row_id=row_id)

    def ids(self) -> pd.Index:
        ids = pd.Index(json.loads(self.archive.read("ids.json")))
        if len(ids) != self.units or ids.inferred_type != "string" or not ids.is_unique:
            raise ValueError("the IDs do not match the units")
        return ids

    def array(self, entry: dict[str, Any], shape: tuple[int, ...] | None = None) -> NDArray[Any]:
        kind, stored = np.dtype(_TYPES[entry["type"]]), tuple(entry["shape"])
        size = self.archive.getinfo(entry["file"]).file_size
        if shape not in (None, stored) or size != math.prod(stored) * kind.itemsize:
            raise ValueError(f"{entry['file']} has the wrong size")
        return np.frombuffer(self.archive.read(entry["file"]), kind).reshape(stored)

    def column(self, entry: dict[str, Any]) -> ColumnPrint:
        present = entry["present"] and self.array(entry["present"], (self.units,)) > 0
        checksum = None if entry["checksum"] is None else float(entry["checksum"])
        return ColumnPrint(present, str(entry["digest"]), str(entry["unordered"]), checksum)

    def step(self, entry: dict[str, Any], before: Step | None) -> Step:
        pi, strata = as_probabilities(self.array(entry["pi"], (self.units,)), "pi"), None
        if entry["strata"] is not None:
            codes = self.array(entry["strata"]["codes"], (self.units,))
            strata = _as_labels(entry["strata"]["labels"])[codes.astype(np.uint32)]
        if entry["kind"] == "plan":
            return FirstWave(pi, strata)
        if entry["kind"] == "design":
            return self.design(entry, pi, strata, before)
        if entry["kind"] != "sample":
            raise ValueError(f"no step is called {entry['kind']!r}")
        wave = self.array(entry["wave"], (self.units,))
        details = {"wave": wave, "estimator": entry["estimator"], "seeds": entry["seeds"]}
        if "balance" in entry:
            details["balance"] = self.array(entry["balance"], (self.units,))
        return Sample(wave > 0, pi, strata, cast(Method, str(entry["method"])), **details)

    def design(
        self, entry: dict[str, Any], pi: Floats, strata: NDArray[Any] | None, before: Step | None
    ) -> Design:
        previous = before if entry["extends_sample"] and isinstance(before, Sample) else None
        if entry["extends_sample"] and previous is None:
            raise ValueError("the sample before a later wave is lacking")
        names, allocation = tuple(map(str, entry["names"])), entry["allocation"]
        if allocation is not None:
            allocation = np.array(allocation, np.int64).reshape(len(entry["strata"]["labels"]))
        fields: dict[str, Any] = {name: float(entry[name]) for name in _DESIGN_NUMBERS}
        fields |= {name: str(entry[name]) for name in _DESIGN_WORDS}
        fields |= {name: self.array(entry[name], (len(names),) * 2) for name in _DESIGN_MATRICES}
        if entry.get("risk") is not None:  # The first release did not record it.
            risk = as_probabilities(self.array(entry["risk"], (self.units,)), "risk")
            fields["_worst"] = Deferred(WorstCase(np.array(entry["kept"], float), risk))
        if entry.get("costs") is not None:
            fields["_costs"] = as_vector(self.array(entry["costs"], (self.units,)), "costs")
        if whole := entry.get("whole_study"):
            simple = np.array(whole["equal_covariance"], float).reshape(len(names), len(names))
            figures = float(whole["efficiency"]), float(whole["equivalent_n"])
            fields["_whole"] = WholeStudy(simple, *figures)
        design = Design(
            pi=pi,
            names=names,
            gap=None if entry["gap"] is None else float(entry["gap"]),
            converged=bool(entry["converged"]),
            history=self.array(entry["history"]),
            strata=strata,
            allocation=allocation,
            previous=previous,
            settings=dict(entry["settings"]),
            warnings=tuple(map(str, entry["warnings"])),
            **fields,
        )
        design.summary(), in_words(design)  # They read `settings`, whose faults should show now.
        return design
