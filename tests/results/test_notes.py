import pytest

from pysmpec.core.notes import Code, Note
from pysmpec.results.notes import worded


@pytest.mark.parametrize("code", Code)
def test_every_code_has_a_sentence(code):
    sentence = worded(Note(code, (1200, 0.5)))
    assert sentence.endswith(".")
    assert "{" not in sentence
