"""No command loses a file, and a list is always its record's sample."""

import contextvars
import errno
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import filelock
import pytest

import jtwophase as jt
from jtwophase.io.archive import read_record, write_record
from jtwophase.io.locking import locked
from jtwophase.io.writing import atomic
from jtwophase.study import saved
from jtwophase.study.actions import design, draw

from .conftest import COHORT, MODELS, invoke, measure, refusal, run

NEXT = "design cohort.csv --previous study.jtp --lab lab.csv -n 30"
RECORD, LIST = Path("study.jtp"), Path("study-wave1.csv")
OWN = 'import jtwophase as jt\nmodel = jt.glm("relapse ~ histology + age", "binomial")\n'


def contents():
    return {file: file.read_bytes() for file in Path().iterdir() if file.is_file()}


def recorded():
    sample = read_record(RECORD).sample
    return None if sample is None else list(COHORT["id"][sample.selected])


def listed():
    return list(jt.read_table(LIST, id="id")["id"]) if LIST.exists() else None


def other_names(name):
    os.symlink(name, f"soft-{name}.html")
    os.link(name, f"hard-{name}.html")
    names = [name, Path(name).absolute(), f"soft-{name}.html", f"hard-{name}.html"]
    spelt_otherwise = [name.upper()] if Path(name.upper()).exists() else []
    return [*names, f"gone/../{name}", *spelt_otherwise]


def assert_kept(lines, files):
    names = [alias for name in files for alias in other_names(name)]
    before = contents()
    for line in lines:
        for name in names:
            assert "Choose another --out." in refusal(f"{line} --out {name} --overwrite")
    assert contents() == before


def test_a_design_replaces_none_of_its_inputs():
    Path("own.py").write_text(OWN)
    line = "design cohort.csv --model own.py:model --impute 'histology ~ local' --pilot pilot.csv"
    assert_kept([f"{line} -n 50"], ["cohort.csv", "pilot.csv", "own.py"])
    assert "--overwrite" not in refusal(f"{line} -n 50 --out cohort.csv")


def test_no_command_replaces_a_file_of_an_earlier_one():
    Path("own.py").write_text(OWN)
    impute = "--impute 'histology ~ local + relapse'"
    run(f"design cohort.csv --model own.py:model {impute} --pilot pilot.csv -n 120")
    ids = run("draw study.jtp --seed 1 --out first.csv")["ids"]
    measure(ids).to_csv("lab.csv", index=False)
    shutil.copy("first.csv", "copy.csv")
    Path("first.csv").write_text("The laboratory's notes")
    run(f"{NEXT} {MODELS}")
    lines = ["draw study.jtp", "export study.jtp", "report study.jtp", NEXT]
    assert_kept(lines, ["cohort.csv", "pilot.csv", "own.py", "lab.csv", "first.csv", "copy.csv"])
    assert_kept(lines[:3], ["study.jtp"])
    assert "lock" in refusal("draw study.jtp --out .study.jtp.lock --overwrite")
    Path("other.csv").write_text("old")
    assert run("draw study.jtp --out other.csv --overwrite")["wave"] == 2


def test_a_record_that_lists_no_files_still_guards_those_it_names(drawn):
    Path("own.py").write_text(OWN)
    record = read_record(RECORD)
    command = {"cohort": "cohort.csv", "pilot": "pilot.csv", "settings": {"model": "own.py:model"}}
    write_record(replace(record, command=command), RECORD)
    LIST.write_text("edited")
    assert_kept(["export study.jtp --model 'relapse ~ age'"], ["pilot.csv", "own.py", LIST.name])


def test_saving_follows_no_detour_to_a_users_file():
    sample, before = jt.draw([0.5] * 10, 1), contents()
    with pytest.raises(jt.InputError, match="cannot be written"):
        sample.save("gone/../cohort.csv")
    Path("pilot.csv").chmod(0o444)
    with pytest.raises(jt.InputError, match="read-only"):
        sample.save("pilot.csv", overwrite=True)
    assert contents() == before and not Path("gone").exists()


def elsewhere(function, *arguments):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function, *arguments).result()


@pytest.mark.parametrize(
    ("module", "moment", "line"),
    [
        (saved, "read_record", "draw study.jtp --seed 1"),
        (draw, "write_record", "draw study.jtp --seed 1"),
        (design, "require_replaceable", "design cohort.csv -n 60"),
        (design, "write_record", "design cohort.csv -n 60"),
    ],
)
def test_a_record_has_one_writer_from_reading_to_writing(monkeypatch, module, moment, line):
    run("design cohort.csv -n 50")
    os.symlink(RECORD, "link.jtp")
    original, answers = getattr(module, moment), []

    def interrupted(*arguments):
        monkeypatch.setattr(module, moment, original)
        for rival in ("draw link.jtp --seed 2", "design cohort.csv -n 9 --overwrite"):
            answers.append(elsewhere(refusal, rival))
        with pytest.raises(jt.InputError, match="another command"):
            elsewhere(jt.draw([0.5] * 10, 1).save, RECORD)
        return original(*arguments)

    monkeypatch.setattr(module, moment, interrupted)
    run(line)
    assert ["being changed by another command" in answer for answer in answers] == [True, True]
    assert run("draw study.jtp --seed 1")["ids"] == recorded() == listed()
    assert not list(Path().glob(".*"))


def test_the_lock_holds_between_processes_and_dies_with_its_holder():
    run("design cohort.csv -n 50")
    code = "import filelock; (lock := filelock.FileLock('.study.jtp.lock')).acquire(); input('.')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as holder:
        assert holder.stdout.read(1) == b"."
        assert "another command" in refusal("draw study.jtp")
        holder.kill()
    assert run("draw study.jtp")["ids"] == recorded()


@pytest.mark.skipif(os.name == "nt", reason="The race needs a file that is deleted while open.")
@pytest.mark.parametrize("moment", ["flock", "release"])
def test_a_lock_that_changes_hands_has_one_holder(monkeypatch, moment):
    """The next writer comes just as the last one deletes the lock's file."""
    import fcntl

    def enter():
        lock, context = locked(RECORD), contextvars.Context()
        with suppress(jt.InputError):
            context.run(lock.__enter__)
            holders.append(lambda: context.run(lock.__exit__, None, None, None))

    def interrupted(*arguments, **options):
        monkeypatch.setattr(owner, moment, usual)
        between()
        return usual(*arguments, **options)

    holders = []
    enter()
    leave = holders.pop()
    owner, first, between = (
        (fcntl, enter, leave) if moment == "flock" else (filelock.FileLock, leave, enter)
    )
    usual = getattr(owner, moment)
    monkeypatch.setattr(owner, moment, interrupted)
    first()
    enter()
    count = len(holders)
    for leave in holders:
        leave()
    assert count == 1


def test_what_a_killed_draw_leaves_is_gone_after_the_next():
    run("design cohort.csv -n 50")
    run("draw study.jtp --seed 1")
    code = (
        "import os, signal; from jtwophase.cli.main import main; "
        "os.fsync = lambda _: os.kill(os.getpid(), signal.SIGTERM); main()"
    )
    line = "draw study.jtp --seed 2 --redraw --overwrite"
    assert subprocess.run([sys.executable, "-c", code, *line.split()], check=False).returncode
    assert len(list(Path().glob(".jtwophase-*"))) == 3
    with atomic(Path("other.txt")) as scratch:  # That of a living process must stay.
        scratch.write_text("mine")
        assert run(line)["ids"] == recorded() == listed()
    assert not list(Path().glob(".*"))


def test_a_table_and_a_record_in_each_others_place(drawn):
    drawn.to_excel("lab.xlsx")
    for name in ("lab.xlsx", "lab.csv"):
        assert f"{name} is a table, not a study record" in refusal(f"fit {name}")
    assert "is a study record, not a table" in refusal("design study.jtp -n 9 --out b.jtp")


def test_a_disk_without_locks_gets_a_warning(monkeypatch):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "acquire", no_locks)
    (warning,) = run("design cohort.csv -n 50")["warnings"]
    assert "cannot be locked" in warning


@pytest.mark.parametrize("fault", [PermissionError(errno.EACCES, "In use"), KeyboardInterrupt()])
@pytest.mark.parametrize(
    ("redraw", "step"), [(False, k) for k in range(4)] + [(True, k) for k in range(6)]
)
def test_list_and_record_agree_whichever_step_fails(monkeypatch, redraw, step, fault):
    """Steps are the moments before and after each rename. A kill could come at any of them."""
    run("design cohort.csv -n 50")
    line = "draw study.jtp --seed 2"
    if redraw:
        run("draw study.jtp --seed 1")
        line += " --redraw --overwrite"
    before, rename, seen = contents(), os.replace, []

    def moment():
        seen.append(listed() in (None, recorded()))
        if len(seen) == step + 1:
            raise fault

    def failing(source, target):
        moment()
        rename(source, target)
        moment()

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", failing)
        assert invoke(line).exit_code != 0
    assert all(seen) and listed() in (None, recorded())
    assert contents() == before or jt.load(RECORD).seeds == (2,)
    assert not list(Path().glob(".*"))
    assert run(line)["ids"] == recorded() == listed() and jt.load(RECORD).seeds == (2,)


@pytest.mark.parametrize("protected", [RECORD, LIST])
def test_a_read_only_file_stops_a_redraw(drawn, protected):
    protected.chmod(0o444)
    before = contents()
    assert "read-only. Nothing was drawn" in refusal("draw study.jtp --redraw --overwrite")
    assert contents() == before
    assert run("draw study.jtp")["ids"] == listed()


def test_a_redraw_names_the_list_that_it_outdates(drawn):
    assert LIST.name in run("draw study.jtp --redraw --out new.csv")["warnings"][0]
    LIST.unlink()
    assert not run("draw study.jtp --redraw --out new.csv --overwrite")["warnings"]
