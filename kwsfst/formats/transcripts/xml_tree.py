"""An XML transcript as a tree, whose tags and attributes have no namespaces. No entity is expanded or fetched."""

import re
from xml.etree.ElementTree import Element, ParseError, fromstring

from kwsfst.errors import InputError
from kwsfst.formats.input_file import LARGEST_DOCUMENT, InputFile
from kwsfst.formats.safe_xml import xml_text
from kwsfst.formats.text import glimpse, read_bytes

_PROLOGUE = re.compile(r"<\?[^>]*>|<!--.*?-->|<![^>]*>|\s+|<(?:[\w.-]+:)?(?P<root>[\w.-]+)", re.DOTALL)


def root_of(file: InputFile) -> str:
    """The name of the file's first element, or nothing if it is not XML."""
    text, at = glimpse(file.start[:8192]), 0
    while (found := _PROLOGUE.match(text, at)) and not found["root"]:
        at = found.end()
    return found["root"] if found else ""


def read_tree(file: InputFile) -> Element:
    text = xml_text(read_bytes(file.path, LARGEST_DOCUMENT), file.path, file.options.encoding)
    if "<!ENTITY" in text:
        raise InputError("this file declares XML entities, which are never expanded or fetched. Remove them.")
    # Editors leave blank lines before the declaration, where XML allows none.
    body = text.lstrip()
    try:
        root = fromstring(body)
    except ParseError as error:
        line = error.position[0] + text.count("\n", 0, len(text) - len(body))
        cause = f"malformed XML ({str(error).partition(':')[0]}). Is the file cut short?"
        raise InputError(cause, file.path, line=line) from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]
        element.attrib = {name.rpartition("}")[2]: value for name, value in element.attrib.items()}
    return root
