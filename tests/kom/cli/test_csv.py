import csv
import io

import pytest

from kom.cli.csv_output import print_csv


def test_numbers_stay_numbers_and_text_is_quoted(capsys):
    print_csv(["a", "b"], [[-1.5, 'x,"y"'], [None, True], [-3, [1, 2]]])
    assert capsys.readouterr().out == 'a,b\r\n-1.5,"x,""y"""\r\n,true\r\n-3,"[1, 2]"\r\n'


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("  @A1", "'  @A1"),
        ("+1", "'+1"),
        ("-1", "'-1"),
        ("a;=1", "a;'=1"),
        ("\t=1", "\\t=1"),
        ("\r=1", "\\r=1"),
        ("\x1b[2J", "\\x1b[2J"),
    ],
)
def test_text_stays_text(capsys, text, cell):
    print_csv(["value"], [[text]])
    assert list(csv.reader(io.StringIO(capsys.readouterr().out))) == [["value"], [cell]]
