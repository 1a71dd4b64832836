"""Commands that stand in for those of a batch system."""

import os
import shlex


class StandIns:
    """Puts `folder` first on the PATH."""

    def __init__(self, folder, monkeypatch):
        self.folder = folder
        folder.mkdir()
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")

    def define(self, command, body):
        """`body` is for sh. In it, $n counts the calls of this command."""
        log = shlex.quote(str(self.folder / f"{command}.calls"))
        (self.folder / command).write_text(f"#!/bin/sh\necho $* >>{log}\nn=$(($(wc -l <{log})))\n{body}\n")
        (self.folder / command).chmod(0o755)

    def reply(self, command, out="", err="", status=0):
        self.define(command, f'printf "{out}"; printf "{err}" >&2; exit {status}')

    def calls(self, command):
        log = self.folder / f"{command}.calls"
        return log.read_text().splitlines() if log.exists() else []
