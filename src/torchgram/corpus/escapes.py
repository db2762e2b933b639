"""How tokens with parentheses, spaces and backslashes are spelt inside a tree."""

import re

_NAMED = {"(": "-LRB-", ")": "-RRB-", " ": "-SPACE-"}
_CHARACTERS = {name: character for character, name in _NAMED.items()}
# A backslash is unsafe where the Penn Treebank (\/ and \*) or NLTK (before a parenthesis) would read it
# as an escape, and a hyphen where it could begin one of ours.
_UNSAFE = re.compile(r"[()\s]|\\(?=[/*]|$)|-(?=SPACE|U\+|[LR]RB)")
_ESCAPE = re.compile(r"-(?:LRB|RRB|SPACE|U\+([0-9A-F]{4}))-|\\([/*])")


def _with_parentheses(token: str) -> str:
    return token.replace("-LRB-", "(").replace("-RRB-", ")")


def escape(token: str) -> str:
    return _UNSAFE.sub(lambda match: _NAMED.get(match[0]) or f"-U+{ord(match[0]):04X}-", _with_parentheses(token))


def unescape(token: str) -> str:
    if "-" not in token and "\\" not in token:
        return token
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)) if match[1] else match[2] or _CHARACTERS[match[0]], token)


def canonical(token: str) -> str:
    """One spelling for a token that corpora write in several ways, such as `(` and `-LRB-`."""
    return _with_parentheses(token).replace("\\/", "/").replace("\\*", "*")
