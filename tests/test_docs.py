"""The examples in the README and the manual give the right results, and every link leads somewhere.

What a page shows as printed is compared with what is: an `output` block after its example, the
lines after a command in a `console` block, and a literal in the comment on a `print`. There, `...`
stands for any text. `manual_results.py` checks each page's results against independent answers.
"""

import ast
import contextlib
import doctest
import inspect
import io
import re
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import jtwophase as jt

from . import manual_results
from .release import program

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|console|output)\n(.*?)^```", re.DOTALL | re.MULTILINE)
COMMAND = re.compile(r"^\$ jtwophase (.*)\n((?:(?!\$ ).*\n)*)", re.MULTILINE)
DECIMAL = re.compile(r"\d+\.\d+(?:e[+-]\d+)?")


def text_of(page):
    return page.read_text(encoding="utf-8")


def assert_shown(shown, printed):
    """A number may round the other way on another processor, so its last digit may be one off."""
    theirs, ours = DECIMAL.findall(shown), iter(DECIMAL.findall(shown))

    def as_shown(match):
        near = Decimal(text := next(ours))
        step = Decimal(1).scaleb(near.as_tuple().exponent)
        return text if abs(Decimal(match[0]) - near) <= step else match[0]

    same_count = len(theirs) == len(DECIMAL.findall(printed))
    found = DECIMAL.sub(as_shown, printed) if same_count else printed
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    assert doctest.OutputChecker().check_output(shown, found, flags), f"It prints:\n{printed}"


class Examples:
    """A page's examples, once run. Their variables are attributes."""

    def __init__(self, page):
        self._text, self._printed = text_of(page), {}
        self._variables = {"__name__": "__main__", "print": self._print}
        for block in BLOCK.finditer(self._text):
            if block[1] == "python":
                code = "\n" * self._text.count("\n", 0, block.start(2)) + block[2]
                with contextlib.redirect_stdout(io.StringIO()) as output:
                    exec(compile(code, str(page), "exec"), self._variables)
            elif block[1] == "output":
                assert_shown(block[2], output.getvalue())
            else:
                self._run_commands(block[2].replace("\\\n", ""))

    def _run_commands(self, text):
        commands = COMMAND.findall(text)
        assert len(commands) == len(re.findall(r"^\$ ", text, re.MULTILINE)) > 0
        for line, shown in commands:
            status, output, remarks = program.run(line)
            assert status == 0, remarks
            assert_shown(shown or "...", output)
            self._printed[line] = (output,)

    def _print(self, *values, **options):
        line = self._text.split("\n")[inspect.currentframe().f_back.f_lineno - 1]
        self._printed[line] = values
        with contextlib.suppress(SyntaxError, ValueError):
            assert values == (ast.literal_eval(line.partition("  # ")[2]),)
        print(*values, **options)

    def __getattr__(self, name):
        return self._variables[name]

    def printed(self, part):
        """What the first line that holds `part` printed."""
        values = next(values for line, values in self._printed.items() if part in line)
        return values[0] if len(values) == 1 else values


@pytest.mark.filterwarnings("ignore:.*variance of 'log_variances")  # cohorts.md tells of it
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in text_of(p)], ids=lambda p: p.name
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    check = getattr(manual_results, page.stem.lower().replace("-", "_"))
    with pd.option_context("display.width", 120, "display.max_columns", None):
        check(Examples(page))
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", text_of(page), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_reference_and_index_are_complete():
    reference, readme = text_of(ROOT / "docs" / "api.md"), text_of(ROOT / "README.md")
    assert [name for name in jt.__all__ if not re.search(rf"\bjt\.{name}\b", reference)] == []
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in readme] == ["index.md"]
