"""Results on standard output, as tables or JSON, and remarks on standard error."""

import json
import sys
import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from ..core.text import WIDTH, printable
from ..study.request import Remarks

if TYPE_CHECKING:
    import pandas as pd


@dataclass
class Output:
    """What a command has to say. Text is never taken as markup."""

    remarks: Remarks
    as_json: bool = False
    wraps: bool = False
    """Whether sentences are broken into lines. Not where they may hold something to copy."""
    _facts: dict[str, object] = field(default_factory=dict)
    _shown: list[str] = field(default_factory=list)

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

            facts = self._facts | {
                "assumed": self.remarks.assumed,
                "warnings": self.remarks.warnings,
            }
            print(json.dumps(json_ready(facts, lambda _: None), indent=2), flush=True)
            return
        print("\n".join(self._shown), flush=True)


def remark(text: str) -> None:
    """A line on standard error."""
    print(printable(text), file=sys.stderr)
