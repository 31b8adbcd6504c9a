"""A command's help as plain text, in which no flag is cut short or broken across lines."""

import shutil
import textwrap
from typing import Any

from typer.core import TyperCommand

_INDENT = 27
_WIDEST = 110


class GroupedHelp(TyperCommand):
    """Lists the options under their headings. Typer's own tables clip flags in 80 columns."""

    def get_short_help_str(self, limit: int = 0) -> str:
        return (self.help or "").partition("\n")[0]

    # Click's classes have no name that holds across the supported releases of Typer.
    def format_options(self, ctx: Any, formatter: Any) -> None:
        width = min(shutil.get_terminal_size().columns, _WIDEST)
        headings: dict[str, list[str]] = {}
        for each in self.get_params(ctx):
            if (entry := each.get_help_record(ctx)) is not None:
                usual = f"{each.param_type_name.title()}s"
                heading = getattr(each, "rich_help_panel", None) or usual
                headings.setdefault(heading, []).extend(_lines(*entry, width))
        for heading, lines in headings.items():
            formatter.write("\n".join([f"\n{heading}:", *lines, ""]))


def _lines(flags: str, text: str, width: int) -> list[str]:
    text = text.replace("\\[", "[")  # Older releases of Typer escape it for markup.
    room = max(width - _INDENT, 20)
    wrapped = textwrap.wrap(text, room, break_on_hyphens=False, break_long_words=False)
    lines = [" " * _INDENT + line for line in wrapped]
    if lines and len(flags) + 4 <= _INDENT:
        return [f"  {flags}".ljust(_INDENT) + wrapped[0], *lines[1:]]
    return [f"  {flags}", *lines]
