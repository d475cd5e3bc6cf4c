"""Text in any usual encoding, as UTF-8."""

import codecs
import re

import charset_normalizer

from fl_energy.readers.options import FormatError, ReadOptions

# UTF-32 first: its little-endian mark starts like UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_SCRIPTS = ["cp1250", "cp1251", "cp1253", "cp1255", "cp1256", "cp932", "gb18030", "cp949", "big5"]
_SAMPLE_BYTES = 2**16
# A header is too short for a detector, but its words are few. None of these is one in a Western code page.
_MARKER_WORDS = {
    "gb18030": "时间|日期|功率|电量|电压|电流|发电|用电|风速|温度|负荷|辐照",
    "cp1250": r"\bčas|spotře|odběr|měř|činn|množ|příkon|přetok|střed|zuży|wartoś|iloś|dzień|[a-ln-z][łąż][a-z]|prędk"
    r"|\bidő|mérő|hőm|erőmű|potroš|količ|električ|števec|jedinič|măsur|activă|[a-z][ťź]",
}


def to_utf8(content: bytes, options: ReadOptions) -> tuple[bytes, str]:
    """The text, and the encoding that it was in."""
    encoding = options.format.encoding or _guess(content)
    if not (encoding == "utf-8" and content.isascii()):
        try:
            content = content.decode(encoding).removeprefix("\ufeff").encode()
        except UnicodeError as error:
            raise FormatError(f"the text is not in {encoding} ({error}). Set {options.key('encoding')}.") from None
    if b"\0" in content:
        raise FormatError("the file holds NUL bytes, so it is damaged or no table. Export it again as CSV.")
    return content, encoding


def _guess(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    sample = content[:_SAMPLE_BYTES]
    for encoding, high_bytes in (("utf-16-le", sample[1::2]), ("utf-16-be", sample[::2])):
        if high_bytes.count(0) > len(sample) / 4:
            return encoding
    if content.isascii() or _decodes(content, "utf-8"):
        return "utf-8"
    # UTF-8 with a stray byte is to be reported, not read as a code page.
    lenient = sample.decode("utf-8", errors="replace")
    if len(re.findall("[^\0-\x7f\ufffd]", lenient)) > 2 * lenient.count("\ufffd"):
        return "utf-8"
    # A header gives detectors too little to tell Latin code pages apart; whole words of high bytes are another script.
    non_ascii = b"\n".join(line for line in sample.splitlines() if not line.isascii())
    for encoding, words in _MARKER_WORDS.items():
        if re.search(words, non_ascii.decode(encoding, errors="replace").lower()) and _decodes(content, encoding):
            return encoding
    if re.search(rb"[\x80-\xff]{4}", non_ascii) or not _decodes(content, "cp1252"):
        best = charset_normalizer.from_bytes(non_ascii, cp_isolation=_OTHER_SCRIPTS).best()
        return best.encoding if best else "latin-1"
    return "cp1252"


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
