"""Results on standard output, as tables or JSON, and remarks on standard error."""

import json
import sys
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..core.text import WIDTH, printable

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Output:
    """What a command has to say. Text is never taken as markup."""

    as_json: bool = False
    reworded: Callable[[str], str] = str
    """Puts a remark of the library's in terms of the command's flags."""
    wraps: bool = False
    """Whether sentences are broken into lines. Not where they may hold something to copy."""
    assumed: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _facts: dict[str, object] = field(default_factory=dict)
    _shown: list[str] = field(default_factory=list)

    def assume(self, text: str) -> None:
        """Say at once what was assumed about an input."""
        if (text := self.reworded(text)) not in self.assumed:
            self.assumed.append(text)
            remark(text)

    def warn(self, text: str) -> None:
        """Say at once why the result may be in doubt."""
        if (text := self.reworded(text)) not in self.warnings:
            self.warnings.append(text)
            remark(f"Warning: {text}")

    def say(self, text: str | None = "", **facts: object) -> None:
        """Add a line for people, and the same facts for programs."""
        self._facts |= facts
        if text:
            self._shown.append(self._filled(printable(text)))

    def _filled(self, text: str) -> str:
        return textwrap.fill(text, WIDTH, break_on_hyphens=False) if self.wraps else text

    def table(self, key: str, frame: "pd.DataFrame") -> None:
        """Add a pandas frame, which programs get as a list of rows under `key`."""
        from ..core.printing import lay_out

        self._facts[key] = frame.reset_index().to_dict("records")
        unicode = (sys.stdout.encoding or "").lower().startswith("utf")
        self._shown.append(f"\n{lay_out(frame, '─' if unicode else '-')}\n")

    def finish(self) -> None:
        """Print all that was added."""
        if self.as_json:
            from ..io.writing import json_ready

            facts = {**self._facts, "assumed": self.assumed, "warnings": self.warnings}
            print(json.dumps(json_ready(facts, lambda _: None), indent=2), flush=True)
            return
        print("\n".join(self._shown), flush=True)


def remark(text: str) -> None:
    """A line on standard error."""
    print(printable(text), file=sys.stderr)
