import codecs

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pda.errors import InputError, PdaWarning
from pda.files import text
from pda.files.paths import matching_files
from pda.files.text import TextFile, read_text

ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]


@given(
    lines=st.lists(st.text("ab ,é€海🌊", max_size=5).map("name = ".__add__), min_size=1, max_size=12),
    encoding=st.sampled_from(ENCODINGS),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    size=st.integers(5, 40),
)
def test_blocks_hold_whole_lines_and_know_their_numbers(tmp_path_factory, lines, encoding, end, size):
    path = tmp_path_factory.getbasetemp() / "blocks.txt"
    path.write_bytes("".join(line + end for line in lines).encode(encoding))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "BLOCK_BYTES", size)
        file, found = TextFile(path), []
        for block in file.blocks():
            assert block.line == len(found) + 1
            found += file.read(block).splitlines()
    assert found == lines
    assert read_text(path) == "\n".join(lines) + "\n"


@pytest.mark.parametrize(
    ("words", "encoding"),
    [("Bouée à 13 °C", "cp1252"), ("Температура воды в северной части моря", "cp1251")],
)
def test_a_code_page_is_read_with_a_warning_unless_only_comments_need_it(tmp_path, recwarn, words, encoding):
    path = tmp_path / "run.toml"
    path.write_bytes(f"seed = 1 # {words}\n".encode(encoding))
    assert words in read_text(path)
    assert not recwarn
    path.write_bytes(f'\nname = "{words}"\n'.encode(encoding))
    with pytest.warns(PdaWarning, match=f"line 2 was read as {encoding}"):
        assert words in read_text(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04\x14\0", "spreadsheet"),
        (b"\x1f\x8b\x08\0", "gunzip"),
        (bytes(range(256)), "not a text file"),
        (codecs.BOM_UTF16_LE + b"a\0b", "cut short"),
        (None, "cannot be read"),
    ],
)
def test_what_is_not_text_is_named(tmp_path, content, message):
    if content:
        (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match=message):
        read_text(tmp_path / "a")


def test_a_stray_byte_does_not_spoil_utf8(tmp_path):
    (tmp_path / "a").write_bytes("Bouée à Köln, ".encode() + "île".encode("cp1252"))
    with pytest.warns(PdaWarning, match="a mix"):
        assert read_text(tmp_path / "a") == "Bouée à Köln, île"


def test_patterns_match_in_natural_order_inside_a_folder_with_brackets(tmp_path):
    folder = tmp_path / "cruise [2]"
    folder.mkdir()
    for name in ("a10.csv", "a9.csv", "b.csv"):
        (folder / name).touch()
    assert [path.name for path in matching_files(folder / "a*.csv")] == ["a9.csv", "a10.csv"]
    assert matching_files(folder / "none" / "a.csv") == []
