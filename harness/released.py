"""The code of a release, taken from git, to run beside the present code."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

COMMITS = ("9539e01", "5c3edbc")
"""The releases, oldest first."""

_REPOSITORY = Path(__file__).parents[1]


class ReleaseMissing(Exception):
    """There is no git, or the checkout lacks the commit."""


@dataclass(frozen=True)
class Release:
    """Runs Python with the released code first on the path.

    `arguments` are Python's own: `"-m", "bs_server", ...`, or a script and its arguments.
    """

    folder: Path

    @property
    def environment(self):
        path = os.pathsep.join(map(str, (self.folder, self.folder / "common")))
        # Without the safe path, the working folder or the script's would come first.
        return os.environ | {"PYTHONPATH": path, "PYTHONSAFEPATH": "1"}

    def run(self, *arguments, **options):
        """Returns what it printed."""
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, env=self.environment, text=True, **options)

    def start(self, processes, *arguments, **options):
        """Starts it among `processes`, a `harness.processes.Processes`."""
        return processes.start("python", *arguments, env=self.environment, **options)


def unpack(folder, commit):
    """Write the release's files into `folder`."""
    command = ["git", "-C", str(_REPOSITORY), "archive", "--format=tar", commit]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except FileNotFoundError:
        raise ReleaseMissing("git is not installed") from None
    except subprocess.CalledProcessError as error:
        reason = error.stderr.decode(errors="replace").strip()
        raise ReleaseMissing(f"git cannot give commit {commit}: {reason}") from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        # Python has this filter from 3.11.4 on, and later warns if none is chosen.
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return Release(Path(folder).resolve())
