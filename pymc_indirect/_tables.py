"""Tables of results, as aligned text, HTML and LaTeX."""

import html
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from textwrap import fill
from typing import Any

import numpy as np
import pandas as pd

from pymc_indirect import _latex
from pymc_indirect._messages import near_misses, quoted, warn
from pymc_indirect._validation import probability
from pymc_indirect.errors import InputError

TEXT_WIDTH = 100

NO_MATHEMATICS = "tex2jax_ignore mathjax_ignore"
"""The HTML classes that MathJax 2 and MathJax 3 leave alone."""

_MOST_DECIMALS = 7
"""A row that needs more is written with exponents."""

_LARGEST_PLAIN = 1e9

_SMALLEST_PVALUE = 0.001
_DECIMALS = re.compile(r"\.\d+\**$")

_USUAL_STARS = (0.1, 0.05, 0.01)


def number_format(errors: Any, digits: int) -> str:
    """A format with ``digits`` decimals, or with enough for two significant digits of the smallest of ``errors``."""
    sizes = np.ravel(np.asarray(errors, dtype=np.float64))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    decimals = max(digits, 1 - int(np.floor(np.log10(sizes.min())))) if len(sizes) else digits
    is_plain = decimals <= max(_MOST_DECIMALS, digits) and not (len(sizes) and sizes.min() > _LARGEST_PLAIN)
    return f"z.{decimals}f" if is_plain else f".{max(digits, 2)}e"


def cell(value: float, form: str) -> str:
    return "none" if np.isnan(value) else format(value, form)


def pvalue_cell(pvalue: float) -> str:
    return f"<{_SMALLEST_PVALUE}" if pvalue < _SMALLEST_PVALUE else cell(pvalue, ".3f")


def star_levels(stars: bool | Sequence[float]) -> tuple[float, ...]:
    """The p-values below which an estimate gets one star, two, and so on."""
    if isinstance(stars, bool | np.bool_):
        return _USUAL_STARS if stars else ()
    if np.ndim(stars) != 1:
        raise InputError(f"stars must be True, False or a list of levels such as [0.05, 0.01], not {stars!r}.")
    return tuple(sorted({probability(level, "Each level in stars") for level in stars}, reverse=True))


def starred(text: str, pvalue: float, levels: Sequence[float]) -> str:
    return text + "*" * sum(bool(pvalue < level) for level in levels)


def star_notes(levels: Sequence[float]) -> list[str]:
    legend = ", ".join(f"{'*' * number} p < {level:g}" for number, level in enumerate(levels, 1))
    return [f"{legend}, in a two-sided test of zero."] if levels else []


def aligned(cells: pd.DataFrame) -> pd.DataFrame:
    """Cells padded on the right, so that right-aligned numbers have their decimal points in one line."""

    def padded(column: pd.Series) -> pd.Series:
        lengths = [len(found[0]) if (found := _DECIMALS.search(text)) else None for text in column]
        longest = max(filter(None, lengths), default=0)
        return pd.Series([text + " " * (longest - (n or longest)) for text, n in zip(column, lengths, strict=True)])

    columns = [padded(cells.iloc[:, j]).to_numpy() for j in range(cells.shape[1])]
    return pd.DataFrame(np.array(columns, dtype=object).T.reshape(cells.shape), cells.index, cells.columns)


@dataclass(frozen=True, repr=False, eq=False)
class Table:
    """Formatted results for a paper. It prints as text, and as HTML in a notebook.

    Methods such as :meth:`Fit.to_table` make one. Names are set as text, unless ``labels`` replaces them.
    """

    cells: pd.DataFrame
    """The body, as strings."""
    footer: pd.DataFrame
    """Rows below a rule, such as the sample size and the J test."""
    notes: Sequence[str] = ()
    """Sentences that a reader needs in order to understand the numbers."""
    centred: bool = False
    """Whether the cells are left as they are and centred in LaTeX, instead of aligned at their decimal points."""

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()

    def _names(self) -> list[Any]:
        """The names of the rows and the columns, and of their groups."""
        names = [*self.cells.index, *self.cells.columns, *self.footer.index]
        return list(dict.fromkeys(part for name in names for part in (name if isinstance(name, tuple) else (name,))))

    def _checked(self, labels: Mapping[str, str] | None) -> Mapping[str, str]:
        names = self._names()
        if unknown := [name for name in labels or {} if name not in names]:
            raise InputError(f"labels names {quoted(unknown)}, which is not in the table.{near_misses(unknown, names)}")
        return labels or {}

    def _frame(self, labels: Mapping[str, str], plain: Callable[[Any], str]) -> pd.DataFrame:
        frame = pd.concat([self.cells if self.centred else aligned(self.cells), self.footer])
        frame.index = [_joined(name, labels, plain) for name in frame.index]
        return frame.rename(columns=lambda name: labels[name] if name in labels else plain(name))

    def to_text(self, *, caption: str | None = None, labels: Mapping[str, str] | None = None) -> str:
        """The table in fixed-width text.

        Parameters
        ----------
        caption
            A line above it.
        labels
            New names for rows and columns, by their present names.

        Returns
        -------
        str
            The caption, the table and its notes.
        """
        body = self._frame(self._checked(labels), str).to_string()
        parts = [caption, body, *(fill(note, TEXT_WIDTH) for note in self.notes)]
        return "\n".join(filter(None, parts))

    def to_html(self, *, caption: str | None = None, labels: Mapping[str, str] | None = None) -> str:
        """The table in HTML. A notebook reads dollar signs as mathematics only in ``caption`` and ``labels``.

        Parameters
        ----------
        caption
            A line above it.
        labels
            New names for rows and columns, by their present names.

        Returns
        -------
        str
            A ``div`` with the caption, the table and its notes.
        """
        parts = [f"<p><strong>{html.escape(caption)}</strong></p>"] if caption else []
        labels = {name: html.escape(text) for name, text in self._checked(labels).items()}
        body = self._frame(labels, _html_text).map(_html_text)
        with pd.option_context("display.max_colwidth", None):
            parts.append(body.to_html(border=0, escape=False))
        parts += [f"<p>{_html_text(note)}</p>" for note in self.notes]
        return f"<div>{''.join(parts)}</div>"

    def to_latex(
        self, *, caption: str | None = None, label: str | None = None, labels: Mapping[str, str] | None = None
    ) -> str:
        r"""The table in LaTeX. It needs the booktabs package.

        Parameters
        ----------
        caption
            LaTeX for the caption. With it or ``label`` the result is a floating ``table``, and otherwise a ``tabular``.
        label
            The key for ``\ref``.
        labels
            LaTeX for the names of rows and columns, such as ``{"beta": r"$\beta$"}``. Other names are escaped,
            and their Greek letters, accents and symbols are written as commands, which pdfLaTeX needs.

        Returns
        -------
        str
            Text for ``\input``.
        """
        labels = {name: _latex.with_commands(text) for name, text in self._checked(labels).items()}
        if unset := [name for name in self._names() if name not in labels and _latex.lacks_glyphs(str(name))]:
            warn(
                f"LaTeX's default fonts lack some characters of {quoted(unset)}, so the table shows their code points. "
                "Give other names in labels=; or repeat these there, if your document loads fonts for them."
            )
        width = self.cells.shape[1]

        def rows(frame: pd.DataFrame) -> list[str]:
            listed = zip(frame.index, frame.to_numpy(), strict=True)
            return [_line([_joined(name, labels, _escaped), *map(_mathematics, row)]) for name, row in listed]

        lines = [rf"\begin{{tabular}}{{l{('c' if self.centred else 'r') * width}}}", r"\toprule"]
        lines.append(_line(["", *(_joined(name, labels, _escaped) for name in self.cells)]))
        lines += [r"\midrule", *rows(self.cells if self.centred else aligned(self.cells))]
        if len(self.footer):
            lines += [r"\midrule", *rows(self.footer)]
        lines += [r"\bottomrule", r"\end{tabular}"]
        if self.notes:
            lines.append(
                rf"\par\smallskip\parbox{{\linewidth}}{{\centering\footnotesize {_escaped(' '.join(self.notes))}}}"
            )
        if caption is None and label is None:
            return "\n".join(lines)
        caption = _latex.with_commands(caption or "")
        heading = [rf"\caption{{{caption}}}", *([rf"\label{{{label}}}"] if label else []), r"\smallskip"]
        return "\n".join([r"\begin{table}[ht]", r"\centering", *heading, *lines, r"\end{table}"])


def first_column(facts: Mapping[str, str], columns: pd.Index) -> pd.DataFrame:
    """A footer with one value in each row."""
    return pd.DataFrame([[value] + [""] * (len(columns) - 1) for value in facts.values()], list(facts), columns)


def _joined(name: Any, labels: Mapping[str, str], plain: Callable[[Any], str]) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return ": ".join(labels[part] if part in labels else plain(part) for part in parts if part != "")


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(name: Any) -> str:
    return _latex.escaped(str(name))


def _html_text(name: Any) -> str:
    """Text in which a notebook finds no formula: delimiters pair up only within one element."""
    return re.sub(r"[$\\]", rf'<span class="{NO_MATHEMATICS}">\g<0></span>', html.escape(str(name)))


def _mathematics(text: str) -> str:
    if not re.search(r"\d|inf", text):
        return _escaped(text)
    plain = text.rstrip().rstrip("*")
    number = re.sub(r"e\+?(-?)0*(\d+)", r"\\times10^{\1\2}", plain).replace("inf", r"\infty")
    if stars := text.rstrip()[len(plain) :]:
        number += rf"\rlap{{$^{{{stars}}}$}}"  # of no width, so that the padding alone aligns the decimal points
    padding = len(text) - len(plain)
    return "$" + number.replace("<", "{<}") + (rf"\phantom{{{'0' * padding}}}" if padding else "") + "$"
