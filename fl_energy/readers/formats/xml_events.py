"""XML read as a stream of elements, without a tree and without expanding any entity."""

from typing import Protocol

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import ParseError, XMLParser

from fl_energy.readers.grid import MAX_DEPTH, too_deep
from fl_energy.readers.options import FormatError


class Listener(Protocol):
    """Names are without their namespace. `within` are the elements around one, outermost first."""

    def opened(self, name: str, attributes: dict[str, str]) -> None: ...

    def closed(self, name: str, text: str, within: list[str]) -> None: ...


class _Target:
    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._open: list[str] = []
        self._text: list[str] = []

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        self._open.append(tag.rpartition("}")[2])
        self._text = []
        if len(self._open) > MAX_DEPTH:
            raise too_deep("XML")
        self._listener.opened(self._open[-1], {key.rpartition("}")[2]: text for key, text in attributes.items()})

    def data(self, text: str) -> None:
        self._text.append(text)

    def end(self, tag: str) -> None:
        text, self._text = "".join(self._text).strip(), []
        self._listener.closed(self._open.pop(), text, self._open)


def parse_xml(content: bytes, listener: Listener) -> None:
    parser = XMLParser(target=_Target(listener), forbid_dtd=True)
    try:
        parser.feed(content.decode().lstrip())
        parser.close()
    except DefusedXmlException:
        raise FormatError("this XML has a DOCTYPE, which is not read, for safety. Remove that declaration.") from None
    except ParseError as error:
        raise FormatError(f"this XML is damaged ({error}). Export it again.") from None
