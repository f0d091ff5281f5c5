"""Any text as LaTeX that pdfLaTeX compiles without further packages."""

import re
import unicodedata

_SPECIAL = {c: f"\\{c}" for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # After a line break these would be read as its options.
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}

_NATIVE = set("ßæÆœŒøØłŁ¡¿£€¥¢§¶©®°‰“”…†‡•\N{EN DASH}\N{EM DASH}\N{LATIN SMALL LETTER DOTLESS I}")
_NATIVE |= {"\N{LEFT SINGLE QUOTATION MARK}", "\N{RIGHT SINGLE QUOTATION MARK}"}
"""What LaTeX itself reads in UTF-8 and has in its default fonts."""

_SYMBOLS = {
    "\N{MINUS SIGN}": "-",
    "\N{MULTIPLICATION SIGN}": r"\times",
    "\N{PRIME}": "'",
    "\N{ASTERISK OPERATOR}": r"\ast",
    "\N{TILDE OPERATOR}": r"\sim",
    "\N{SCRIPT SMALL L}": r"\ell",
    "\N{FRACTION SLASH}": "/",
    "\N{GREEK PHI SYMBOL}": r"\phi",
    "\N{GREEK SMALL LETTER PHI}": r"\varphi",
    "\N{GREEK LUNATE EPSILON SYMBOL}": r"\epsilon",
    "\N{GREEK SMALL LETTER EPSILON}": r"\varepsilon",
    "\N{GREEK THETA SYMBOL}": r"\vartheta",
    "\N{GREEK RHO SYMBOL}": r"\varrho",
    "\N{GREEK PI SYMBOL}": r"\varpi",
    "\N{GREEK SMALL LETTER FINAL SIGMA}": r"\varsigma",
    "\N{GREEK SMALL LETTER OMICRON}": "o",
    "\N{INCREMENT}": r"\Delta",
    "\N{N-ARY SUMMATION}": r"\Sigma",
    "\N{N-ARY PRODUCT}": r"\Pi",
    "±": r"\pm",
    "÷": r"\div",
    "·": r"\cdot",
    "≤": r"\leq",
    "≥": r"\geq",
    "≠": r"\neq",
    "≈": r"\approx",
    "∞": r"\infty",
    "∂": r"\partial",
    "∇": r"\nabla",
    "√": r"\surd",
    "∈": r"\in",
    "→": r"\rightarrow",
    "←": r"\leftarrow",
    "«": r"\ll",
    "»": r"\gg",
}

_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_GREEK_LETTERS = "αβγδεζηθικλμνξοπρστυφχψω"
_OWN_CAPITALS = {"GAMMA", "DELTA", "THETA", "LAMBDA", "XI", "PI", "SIGMA", "UPSILON", "PHI", "PSI", "OMEGA"}
_LATIN_CAPITALS = {"ETA": "H", "RHO": "P", "CHI": "X"}
"""LaTeX has no command for a capital that looks Latin. It is the first letter of its name, except for these."""

_ACCENTS = {
    "\N{COMBINING GRAVE ACCENT}": ("`", "grave"),
    "\N{COMBINING ACUTE ACCENT}": ("'", "acute"),
    "\N{COMBINING CIRCUMFLEX ACCENT}": ("^", "hat"),
    "\N{COMBINING TILDE}": ("~", "tilde"),
    "\N{COMBINING MACRON}": ("=", "bar"),
    "\N{COMBINING OVERLINE}": ("=", "bar"),
    "\N{COMBINING BREVE}": ("u", "breve"),
    "\N{COMBINING DOT ABOVE}": (".", "dot"),
    "\N{COMBINING DIAERESIS}": ('"', "ddot"),
    "\N{COMBINING RING ABOVE}": ("r", "mathring"),
    "\N{COMBINING CARON}": ("v", "check"),
    "\N{COMBINING DOUBLE ACUTE ACCENT}": ("H", None),
    "\N{COMBINING DOT BELOW}": ("d", None),
    "\N{COMBINING CEDILLA}": ("c", None),
    "\N{COMBINING COMMA BELOW}": ("textcommabelow", None),
}
"""The command in text, and any in mathematics."""

_SCRIPTS = {"<sub>": r"\textsubscript", "<super>": r"\textsuperscript"}


def escaped(text: str) -> str:
    """Plain text as LaTeX. A character that the default fonts lack is written as its code point."""
    return "".join(_set(letter) or _code_points(letter) for letter in _letters(" ".join(text.split())))


def with_commands(latex: str) -> str:
    """A user's own LaTeX, with commands in place of Greek letters and mathematical symbols."""
    return "".join(rf"\ensuremath{{{formula}}}" if (formula := _formula(one)) else one for one in _letters(latex))


def lacks_glyphs(text: str) -> bool:
    """Whether :func:`escaped` has to write a code point."""
    return not all(_set(letter) for letter in _letters(" ".join(text.split())))


def _letters(text: str) -> list[str]:
    """The characters, each with the accents that follow it. Invisible ones, such as a byte-order mark, are left out."""
    letters: list[str] = []
    for character in text:
        if unicodedata.combining(character) and letters:
            letters[-1] += character
        elif unicodedata.category(character) != "Cf":
            letters.append(character)
    return letters


def _code_points(letter: str) -> str:
    return "".join(f"{{[}}U+{ord(character):04X}{{]}}" for character in letter)


def _set(letter: str) -> str | None:
    """One character with its accents; None if the default fonts lack it."""
    if (letter.isascii() and letter.isprintable()) or letter in _NATIVE:
        return _SPECIAL.get(letter, letter)
    if formula := _formula(letter):
        return rf"\ensuremath{{{formula}}}"
    base, *accents = list(unicodedata.normalize("NFD", letter))
    if accents:
        latex = _set(base)
        if latex is None or not set(accents) <= set(_ACCENTS):
            return None
        for accent in accents:
            latex = rf"\{_ACCENTS[accent][0]}{{{latex}}}"
        return latex

    # Unicode knows plainer forms of subscripts, ligatures, fractions, the micro sign and mathematical alphabets.
    plain = unicodedata.normalize("NFKC", letter)
    if plain == letter or lacks_glyphs(plain):
        return None
    script = _SCRIPTS.get(unicodedata.decomposition(base).partition(" ")[0])
    return f"{script}{{{escaped(plain)}}}" if script else escaped(plain)


def _formula(letter: str) -> str | None:
    """A Greek letter or a symbol, with its accents, in mathematics; None for anything else."""
    if letter in _SYMBOLS:
        return _SYMBOLS[letter]
    base, *accents = list(unicodedata.normalize("NFD", letter))
    formula = _SYMBOLS.get(base) or _greek(base)
    for accent in accents:
        command = _ACCENTS.get(accent, (None, None))[1]
        formula = rf"\{command}{{{formula}}}" if formula and command else None
    return formula


def _greek(character: str) -> str | None:
    match = _GREEK.fullmatch(unicodedata.name(character, ""))
    if match is None or character.lower() not in _GREEK_LETTERS:
        return None
    name = match[2].replace("LAMDA", "LAMBDA")  # Unicode's spelling
    if match[1] == "SMALL":
        return f"\\{name.lower()}"
    return f"\\{name.title()}" if name in _OWN_CAPITALS else rf"\mathrm{{{_LATIN_CAPITALS.get(name, name[0])}}}"
