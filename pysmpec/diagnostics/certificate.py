from typing import Any, NamedTuple


class Subject(NamedTuple):
    a: Any
    b: Any
    c: Any
    d: Any


class Certificate: ...


def certify(): ...
