"""Short texts, whose few letters beyond ASCII give a detector of encodings little to go on."""

import pytest

from slit_hpc.data.text import decoded

WESTERN = ["Zoë", "Señor", "Ångström", "São", "É", "ø", "0.08°", "“so” – 2 µm", "a\xa0b", "plain"]
SYMBOLS = ["θ_E", "χ²", "−0.5", "0.05″", "Ondřej", "линза", "重力", "✅"]
FORMS = ["name,image\n{},a.fits\n", '# {}\n[data]\nimage = "a.fits"\n']


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_a_short_text_comes_back_letter_for_letter(encoding):
    words = WESTERN if encoding == "cp1252" else WESTERN + SYMBOLS
    texts = [form.format(word) for form in FORMS for word in words]
    assert [decoded(text.encode(encoding)) for text in texts] == texts


@pytest.mark.parametrize(
    ("encoding", "words"),
    [("cp1250", "Šťastný"), ("cp1251", "линза"), ("cp932", "重力、レンズ"), ("gbk", "引力透镜")],
)
def test_another_code_page_spoils_only_its_own_words(encoding, words):
    assert decoded(FORMS[1].format(words).encode(encoding)).endswith('\n[data]\nimage = "a.fits"\n')
