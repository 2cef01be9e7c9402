"""Run the command line in this process."""

import pytest

from robust_tracker.cli import main


def run(capsys, *arguments, code=0):
    with pytest.raises(SystemExit) as stop:
        main([str(argument) for argument in arguments])
    printed = capsys.readouterr()
    assert stop.value.code == code, printed.err
    return printed
