"""Give each parameter in the reference the default of its signature.

For `lam, eta` on one line, griffe shows the first one's type and default for both. For a choice
such as `{"a", "b"}`, it takes the first value for the default.
"""

from typing import Any

import griffe


class FromSignatures(griffe.Extension):
    def on_object(self, *, obj: griffe.Object, **_: Any) -> None:
        if not (obj.docstring and isinstance(obj, griffe.Function | griffe.Class)):
            return
        for section in obj.docstring.parsed:
            if isinstance(section, griffe.DocstringSectionParameters):
                for shown in section.value:
                    _correct(shown, obj.parameters)


def _correct(shown: griffe.DocstringParameter, signature: griffe.Parameters) -> None:
    own = signature[shown.name]
    shown.default = None if shown.name.startswith("*") else own.default
    if any(shown.annotation is other.annotation for other in signature):
        shown.annotation = own.annotation
