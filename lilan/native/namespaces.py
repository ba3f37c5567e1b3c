"""Give a part of a generated C file names of its own, so that one template can be included several times."""

import re

_TEXT = r'/\*.*?\*/|"[^"\n]*"'  # Comments and strings hold no names.
_NAME = r"\b[A-Za-z_]\w*"
_KEYWORDS = {"const", "double", "enum", "float", "int", "static", "struct", "typedef", "union", "void", "__attribute__"}


def file_scope_names(code: str) -> set[str]:
    """Return the macros and enumerators that C code defines, and the names that it uses outside all brackets."""
    code = re.sub(_TEXT, "", code, flags=re.DOTALL)
    names = set(re.findall(rf"^#define ({_NAME})", code, re.MULTILINE))
    code = re.sub(r"\benum \{([^}]*)\}", r"\1", re.sub(r"^#.*", "", code, flags=re.MULTILINE))
    depth = 0
    for token in re.findall(rf"[][(){{}}]|{_NAME}", code):
        depth += (token in "[({") - (token in "])}")
        if depth == 0 and token.isidentifier():
            names.add(token)
    return names - _KEYWORDS


def with_prefix(code: str, prefix: str, shared: str) -> str:
    """Put a prefix on every name that `code` declares at file scope. It may use the declarations in `shared`."""
    own = file_scope_names(code) - file_scope_names(shared)
    return re.sub(rf"{_TEXT}|{_NAME}", lambda found: prefix * (found[0] in own) + found[0], code, flags=re.DOTALL)
