"""What results share: a summary that prints as text, and that notebooks show as HTML."""

import html
from collections.abc import Mapping, Sequence
from textwrap import fill

import pandas as pd

from pymc_indirect._tables import NO_MATHEMATICS, TEXT_WIDTH

_HTML_FACT = '<tr><th style="text-align:left">{}</th><td style="text-align:left">{}</td></tr>'


def _number(value: float) -> str:
    return f"{value:.4g}"


class Summary(str):
    """Text that notebooks show as HTML."""

    _html: str

    @classmethod
    def build(
        cls,
        title: str,
        facts: Mapping[str, str],
        tables: Mapping[str, pd.DataFrame],
        notes: Sequence[str],
        kind: str = "Note",
    ) -> "Summary":
        """A title, a line for each fact, the tables under their headings, and notes that each start with ``kind``."""
        width = max(map(len, facts), default=0) + 2
        lines = [
            fill(f"{key:<{width}}{value}", TEXT_WIDTH, subsequent_indent=" " * width) for key, value in facts.items()
        ]
        bodies = [f"{name}\n{table.to_string(float_format=_number)}".lstrip("\n") for name, table in tables.items()]
        remarks = [fill(f"{kind}: {note}", TEXT_WIDTH, subsequent_indent="  ") for note in notes]
        paragraphs = ["\n".join([title, *lines]), *bodies, "\n".join(remarks)]
        summary = cls("\n\n".join(filter(None, paragraphs)))

        parts = [f'<div class="{NO_MATHEMATICS}"><p><strong>{html.escape(title)}</strong></p><table>']
        parts += [_HTML_FACT.format(html.escape(key), html.escape(value)) for key, value in facts.items()]
        parts.append("</table>")
        for name, table in tables.items():
            parts.append(f"<p>{html.escape(name)}</p>{table.to_html(float_format=_number, border=0)}")
        parts += [f"<p><em>{kind}:</em> {html.escape(note)}</p>" for note in notes]
        summary._html = "".join([*parts, "</div>"])
        return summary

    def __repr__(self) -> str:
        return str.__str__(self)

    def _repr_html_(self) -> str:
        return self._html


class Summarized:
    """A result that shows its ``summary()``."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
