"""Each command explains itself."""

import contextlib

import pytest

from lilan.cli.main import COMMANDS, main


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_prints_its_help(name, capsys):
    with contextlib.suppress(SystemExit):
        main([name, "--help"])
    printed = capsys.readouterr()
    assert f"usage: lilan {name}" in printed.out and not printed.err
