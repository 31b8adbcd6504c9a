"""What the XML of an .xlsx workbook says beyond its values: where they lie and how they show."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

_FILLED = re.compile(rb'<(?:\w+:)?c r="([A-Z]+)\d+"([^>/]*)><[^/]')
_ROW = re.compile(rb'<(?:\w+:)?c r="[A-Z]+(\d+)"[^>/]*><[^/]')
_UNCOMPUTED = re.compile(
    rb'<c r="([A-Z]+)\d+"(?![^>]*"str")[^>/]*><f[^>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)
_MERGED = re.compile(rb'<mergeCell ref="([A-Z]+)(\d+):')
_HIDDEN = re.compile(rb'<row r="(\d+)"[^>]* hidden="(?:1|true)"')
_BUILT_IN_FORMATS = {"9": "0%", "10": "0.00%"}
_DISPLAYS = {
    r"%": "shows percentages, which are read as fractions: 5% is 0.05",
    r"^00[-0 ]*$": "shows leading zeros that its numbers do not have: 007 is 7",
    r"[0#],+(?![0#?,])": "shows its numbers in thousands or millions, and they are read in full",
}


@dataclass
class SheetOutline:
    """One sheet. Rows and columns are counted from 1, and only those with a value are listed."""

    member: str
    rows: list[int]
    columns: list[int]
    hidden: list[int]
    merged: dict[int, int]
    """The row at which each column's last merged range starts."""
    remarks: dict[int, list[str]] = field(default_factory=dict)
    """For a column, how its values differ from what the sheet shows."""

    @property
    def area(self) -> int:
        """The rectangle around the values, all of which is allocated when the sheet is read."""
        return max(self.rows, default=0) * max(self.columns, default=0)


def survey_sheets(archive: zipfile.ZipFile) -> dict[str, SheetOutline]:
    """Each sheet by its name; none if the workbook is of another kind."""
    book = _part(_links(archive, ""), "officeDocument") or "xl/workbook.xml"
    if not book.endswith(".xml") or not (links := _links(archive, book)):
        return {}
    displays = _displays(archive, styles) if (styles := _part(links, "styles")) else {}
    surveys = {}
    for sheet in ElementTree.fromstring(archive.read(book)).iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        if link in links:
            surveys[sheet.get("name", "")] = _survey(archive, links[link][1], displays)
    return surveys


def _links(archive: zipfile.ZipFile, source: str) -> dict[str, tuple[str, str]]:
    """The kind and the member of each part that `source` refers to. Parts may lie anywhere."""
    folder, name = posixpath.split(source)
    members, links = set(archive.namelist()), {}
    if (listed := posixpath.join(folder, "_rels", f"{name}.rels")) in members:
        for link in ElementTree.fromstring(archive.read(listed)):
            member = posixpath.normpath(posixpath.join("/", folder, link.get("Target", "")))[1:]
            if member in members:
                links[link.get("Id", "")] = posixpath.basename(link.get("Type", "")), member
    return links


def _part(links: dict[str, tuple[str, str]], kind: str) -> str | None:
    return dict(links.values()).get(kind)


def squeezed(
    archive: zipfile.ZipFile, places: dict[str, tuple[list[int], list[int]]]
) -> io.BytesIO:
    """The workbook with some members reduced to the rows and columns listed for them."""
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as copy:
        for name in archive.namelist():
            xml = archive.read(name)
            copy.writestr(name, _renumbered(xml, *places[name]) if name in places else xml)
    content.seek(0)
    return content


def _renumbered(xml: bytes, rows: list[int], columns: list[int]) -> bytes:
    new_row = {row: k for k, row in enumerate(rows, 1)}
    new_column = {column: k for k, column in enumerate(columns, 1)}

    def moved(cell: re.Match[bytes]) -> bytes:
        # Cells that are only formatted have no new place, and are passed over wherever they are.
        row, column = new_row.get(int(cell[3]), 1), new_column.get(_number(cell[2]), 1)
        return b'%s r="%s%d"' % (cell[1], _letters(column), row)

    xml = re.sub(rb"<(?:\w+:)?dimension [^>]*/>", b"", xml)
    return re.sub(rb'(<(?:\w+:)?c) r="([A-Z]+)(\d+)"', moved, xml)


def _number(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(letters[::-1]))


def _letters(number: int) -> bytes:
    return _letters((number - 1) // 26) + bytes([65 + (number - 1) % 26]) if number else b""


def _displays(archive: zipfile.ZipFile, member: str) -> dict[int, str]:
    """The cell styles that show another number than the one stored, each with a remark."""
    styles = ElementTree.fromstring(archive.read(member))
    formats = _BUILT_IN_FORMATS | {
        item.get("numFmtId", ""): item.get("formatCode", "")
        for item in styles.iterfind("{*}numFmts/{*}numFmt")
    }
    displays = {}
    for number, style in enumerate(styles.iterfind("{*}cellXfs/{*}xf")):
        code = re.sub(r'"[^"]*"|[\\_*].|\[[^]]*]', "", formats.get(style.get("numFmtId", ""), ""))
        for sign, remark in _DISPLAYS.items():
            if re.search(sign, code):
                displays[number] = remark
    return displays


def _pieces(archive: zipfile.ZipFile, member: str) -> Iterator[bytes]:
    """A sheet's XML, a few whole rows at a time."""
    rest = b""
    with archive.open(member) as stream:
        while block := stream.read(2**22):
            whole, end, rest = (rest + block).rpartition(b"row>")
            yield whole + end
    yield rest


def _survey(archive: zipfile.ZipFile, member: str, displays: dict[int, str]) -> SheetOutline:
    kinds: set[tuple[bytes, bytes]] = set()
    rows: set[int] = set()
    uncomputed: set[bytes] = set()
    hidden: list[int] = []
    merged: dict[int, int] = {}
    for xml in _pieces(archive, member):
        kinds.update(_FILLED.findall(xml))
        rows.update(map(int, set(_ROW.findall(xml))))
        uncomputed.update(_UNCOMPUTED.findall(xml) if b"<f" in xml else ())
        hidden.extend(map(int, _HIDDEN.findall(xml)))
        for letters, row in _MERGED.findall(xml):
            merged[_number(letters)] = max(int(row), merged.get(_number(letters), 0))
    columns = sorted({_number(letters) for letters, _ in kinds})
    survey = SheetOutline(member, sorted(rows), columns, hidden, merged)
    unsaved = "has formulas with no saved result, read as missing: open the workbook and save it"
    found = {(letters, unsaved) for letters in uncomputed}
    for letters, attributes in kinds:
        style, kind = (re.search(rb' %s="(\w+)"' % key, attributes) for key in (b"s", b"t"))
        if kind and kind[1] == b"e":
            found.add((letters, "has error cells such as #DIV/0!, which are read as missing"))
        elif style and (not kind or kind[1] == b"n") and int(style[1]) in displays:
            found.add((letters, displays[int(style[1])]))
    for letters, remark in sorted(found):
        survey.remarks.setdefault(_number(letters), []).append(remark)
    return survey
