import pytest

from kom.config.decoding import MAX_FILE_SIZE
from kom.config.loader import load_site
from kom.config.problems import ConfigError
from tests.kom.config.sites import LINE_SLOT, assert_problems, in_line

SITE = in_line("description: Kotolňa 20 °C")


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_encodings(load, problems, encoding, mark, line_end):
    def saved(text):
        return (mark + text.replace("\n", line_end)).encode(encoding)

    assert load(saved(SITE)).lines["plant"].config.description == "Kotolňa 20 °C"
    assert_problems(problems(saved(in_line("port: x"))), (LINE_SLOT, "not a number"))


def test_a_legacy_code_page(problems):
    assert_problems(problems(SITE.encode("cp1250")), (LINE_SLOT, "code page", "save", "UTF-8"))


def test_files_that_cannot_be_read(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_FILE_SIZE + 1)
    for name, cause in [("absent", "No such file"), (".", "directory"), ("huge", "32 MiB")]:
        with pytest.raises(ConfigError, match=cause):
            load_site(tmp_path / name)
