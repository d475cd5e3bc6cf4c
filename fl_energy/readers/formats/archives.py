"""The one table in a zip archive, beside whatever describes it."""

import re
import zipfile

from fl_energy.errors import listing
from fl_energy.readers.options import FormatError

NOT_READINGS = re.compile(r"\.|~\$|(?:readme|licen[cs]e)\b|meta_?dat(?:a|en)(?![a-z])", re.IGNORECASE)

_DOCUMENT = re.compile(r".*\.(?:html?|pdf|md|docx?|rtf|png|jpe?g|xsd|xslt?|css|ya?ml)", re.IGNORECASE)
_LINES_OF_READINGS = 20
_SAMPLE_BYTES = 2**16
_MOST_COMPARED = 50


def table_in(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> zipfile.ZipInfo:
    tables = members
    if len(tables) > 1:
        names = {one: one.filename.rpartition("/")[2] for one in members}
        tables = [one for one, name in names.items() if not (NOT_READINGS.match(name) or _DOCUMENT.fullmatch(name))]
    if 1 < len(tables) <= _MOST_COMPARED:
        tables = _without_short_notes(archive, tables)
    if not tables:
        raise FormatError("the archive holds no table. Export or download it again.")
    if len(tables) > 1:
        raise FormatError(
            f"the archive holds several tables: {listing(one.filename for one in tables)}. "
            "Unpack those with readings into a folder, and give that."
        )
    return tables[0]


def _without_short_notes(archive: zipfile.ZipFile, tables: list[zipfile.ZipInfo]) -> list[zipfile.ZipInfo]:
    """A short file that begins like a long one is more of the readings."""
    lines = {}
    for member in tables:
        with archive.open(member) as stream:
            lines[member] = stream.read(_SAMPLE_BYTES).splitlines()
    long = [one for one in tables if len(lines[one]) >= _LINES_OF_READINGS or one.file_size > _SAMPLE_BYTES]
    beginnings = {re.sub(rb"\d", b"", lines[one][0]) for one in long}
    alike = [one for one in tables if lines[one] and re.sub(rb"\d", b"", lines[one][0]) in beginnings]
    return alike or tables
