import shlex
import sys

import pytest

from jaxhom import cli


@pytest.fixture
def jaxhom(tmp_path, monkeypatch, capsys):
    """Runs a command in this process and in an empty folder, and gives what it printed to stdout and stderr."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "keep_compilations", lambda: None)

    def run(command, status=0):
        monkeypatch.setattr(sys, "argv", ["jaxhom", *shlex.split(command)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        printed = capsys.readouterr()
        assert ending.value.code == status, printed.err
        return printed.out, printed.err

    return run
