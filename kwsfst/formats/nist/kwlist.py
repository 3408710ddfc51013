"""NIST's list of terms to search for (KWSEval-kwlist.xsd)."""

from collections.abc import Iterable
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TextIO

from kwsfst.errors import InputError
from kwsfst.formats.rows import note_empty
from kwsfst.formats.safe_xml import Attributes, escape, legacy_encoding, parse_xml, read_xml_text
from kwsfst.values.term import Term


class Kwlist(list[Term]):
    """Terms, with what their file says of them. `encoding` is None unless the file names a legacy one."""

    def __init__(
        self, terms: Iterable[Term] = (), filename: str = "", language: str = "", encoding: str | None = None
    ) -> None:
        super().__init__(terms)
        self.filename, self.language, self.encoding = filename, language, encoding


def read_kwlist(path: str | PathLike[str], encoding: str | None = None) -> Kwlist:
    """The terms of a kwlist. An empty `compareNormalize` makes them case-sensitive."""
    return parse_kwlist(read_xml_text(path, encoding), path)


def parse_kwlist(document: str, path: str | PathLike[str]) -> Kwlist:
    terms: dict[str, Term] = {}
    fields: dict[str, str] = {}
    attributes: dict[str, str] = {}

    def start(name: str, values: Attributes, line: int) -> None:
        if name == "kw":
            kwid = values.get("kwid", "").strip()
            if not kwid:
                raise InputError("this <kw> has no kwid. Give every term an id.")
            if kwid in terms:
                raise InputError(f"the id {kwid} is used twice. Give every term an id of its own.")
            fields.clear()
            attributes.clear()
            fields["kwid"] = kwid
        elif name not in ("kwtext", "kwinfo", "attr", "name", "value"):
            raise InputError(f"a kwlist has no <{name}>. A term is <kw kwid=...><kwtext>text</kwtext></kw>.")
        elif "kwid" not in fields:
            raise InputError(f"this <{name}> is outside any <kw>. Move it into its term.")
        elif name == "kwtext" and name in fields:
            raise InputError(f"term {fields['kwid']} has two <kwtext> elements. Make them two terms.")

    def end(name: str, text: str) -> None:
        if name == "attr":
            attributes[fields.pop("name", "")] = fields.pop("value", "")
        elif name == "kw":
            kwid = fields.pop("kwid")
            if "kwtext" not in fields:
                raise InputError(f"term {kwid} has no text. Give it a <kwtext>, or remove it.")
            terms[kwid] = Term(fields["kwtext"], kwid, dict(attributes))
        else:
            fields[name] = " ".join(text.split())

    header = parse_xml(document, path, "kwlist", start, end)
    comparison = header.get("compareNormalize", "lowercase").strip().lower()
    if comparison not in ("lowercase", ""):
        raise InputError(f'compareNormalize is "{comparison}". It must be "lowercase", or empty to keep case.', path)
    empty = [kwid for kwid, term in terms.items() if not term.text]
    if empty and len(empty) == len(terms):
        raise InputError(f"term {empty[0]} has no text, nor has any other. Give each a <kwtext>.", path)
    note_empty(empty, path, "term")
    listed = [term if comparison else replace(term, keep_case=True) for term in terms.values() if term.text]
    return Kwlist(listed, Path(path).name, header.get("language", ""), legacy_encoding(header.get("encoding", "")))


def write_kwlist(terms: Iterable[Term], stream: TextIO, language: str = "", ecf_filename: str = "") -> None:
    """Writes a kwlist, which keeps case if any term does. The stream must encode UTF-8."""
    terms = list(terms)
    comparison = "" if any(term.keep_case for term in terms) else "lowercase"
    stream.write(
        f'<kwlist ecf_filename="{escape(ecf_filename)}" version="1" language="{escape(language)}" '
        f'compareNormalize="{comparison}" encoding="UTF-8">\n'
    )
    for term in terms:
        info = "".join(
            f"<attr><name>{escape(name)}</name><value>{escape(value)}</value></attr>"
            for name, value in term.attributes.items()
        )
        info = info and f"<kwinfo>{info}</kwinfo>"
        stream.write(f'  <kw kwid="{escape(term.id)}"><kwtext>{escape(term.text)}</kwtext>{info}</kw>\n')
    stream.write("</kwlist>\n")
