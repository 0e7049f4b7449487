"""The names of elastic constants, as engineers spell them."""

import re
import unicodedata

_INDEXED = {
    "E": ("1", "2", "3"),
    "G": ("12", "13", "23"),
    "nu": ("12", "13", "23", "21", "31", "32"),
    "C": tuple(f"{i}{j}" for i in range(1, 7) for j in range(i, 7)),
}
ENTRIES = tuple(f"C{index}" for index in _INDEXED["C"])
NAMES = ("E", "nu", "K", "G", "lam", *(symbol + index for symbol, indices in _INDEXED.items() for index in indices))

# For each symbol: its name in words, and the ways to type the symbol itself.
_SPELLINGS = {
    "E": ("youngs?(?:modul(?:us)?)?|(?:elastic|elasticity|tensile|e)?modul(?:us)?|modulusofelasticity", "e"),
    "nu": ("poissons?(?:ratio|number|coefficient)?", "nu|v|pr"),
    "G": ("shear(?:modulus)?|modulusofrigidity|(?:lames?second|secondlame)(?:parameter|constant)?", "g|mu"),
    "K": ("bulk(?:modulus)?|compressionmodulus", "k"),
    "lam": ("(?:first)?lames?(?:first)?(?:parameter|constant)?", "lambda|lam"),
    "C": ("stiffness", "c"),
}
_PATTERNS = {
    symbol: re.compile(rf"(?:(?:{words})(?:{short})?|{short})([1-6xyz]{{0,2}}|l|t|lt|tl|tt)")
    for symbol, (words, short) in _SPELLINGS.items()
}
_GREEK = str.maketrans({"\u03bd": "nu", "\u03c5": "nu", "\u03bb": "lambda", "\u03bc": "mu"})
# L and T are along and across a fiber.
_AXES = str.maketrans("xyzlt", "12312")


def folded(name: str) -> str:
    """`name` in lower-case letters and digits alone."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", name).casefold().translate(_GREEK))


def find_constant(name: str) -> str | None:
    """Our spelling of `name`, such as E1 for E_11, Ex or "Young's modulus E1". None if it is no elastic constant."""
    if name.strip() in ("NUXY", "NUXZ", "NUYZ"):
        axes = name.strip()[2:].lower().translate(_AXES)
        raise ValueError(
            f"{name.strip()} is the minor Poisson's ratio in Ansys, and the major one elsewhere. "
            f"Write nu{axes} for the ratio under stress along {axes[0]}, or nu{axes[::-1]} for the other."
        )
    text = folded(name)
    for symbol, pattern in _PATTERNS.items():
        if found := pattern.fullmatch(text):
            index = "23" if found[1] == "tt" else found[1].translate(_AXES)
            if symbol == "E" and len(set(index)) == 1:
                index = index[0]
            elif symbol != "nu":
                index = "".join(sorted(index))
            if symbol + index in NAMES:
                return symbol + index
    return None
