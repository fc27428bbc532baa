"""The code of each release, taken from git, to run beside the present code."""

import io
import os
import subprocess
import sys
import tarfile
from dataclasses import dataclass
from pathlib import Path

COMMITS = {"0.1.0": "9539e01", "0.2.0": "5c3edbc"}
LATEST = "0.2.0"
REPOSITORY = Path(__file__).parents[2]


class ReleaseMissing(Exception):
    """There is no git, or the checkout lacks the commit."""


@dataclass(frozen=True)
class Release:
    """Runs Python with one version's code first on the path.

    `arguments` are Python's own: `"-m", "bs_server", ...`, or a script and its arguments.
    """

    version: str
    folder: Path

    @property
    def environment(self):
        # In 0.1.0, common/ is itself the package. Later it holds whittle_common.
        roots = [self.folder] + [self.folder / "common"] * (self.version != "0.1.0")
        # Without the safe path, the working folder or the script's would come first.
        return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, roots)), "PYTHONSAFEPATH": "1"}

    def run(self, *arguments, **options):
        """Returns what it printed."""
        command = [sys.executable, *map(str, arguments)]
        return subprocess.check_output(command, env=self.environment, text=True, **options)

    def start(self, processes, *arguments, **options):
        """Starts it among `processes`, a `tests.support.Processes`."""
        return processes.start("python", *arguments, env=self.environment, **options)


PRESENT = Release("present", REPOSITORY)


def unpack(version, folder, repository=REPOSITORY):
    """Write a release's files into `folder`."""
    commit = COMMITS[version]
    command = ["git", "-C", str(repository), "archive", "--format=tar", commit]
    try:
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError) as error:
        cause = getattr(error, "stderr", b"git is not installed").decode(errors="replace").strip()
        raise ReleaseMissing(
            f"Release {version} cannot be tested, since git cannot give its commit {commit} "
            f"({cause}). Get the history with `git fetch --unshallow`, or leave these tests out "
            "with `make test ARGS=--ignore=tests/promises`."
        ) from None
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        # Python has this filter from 3.11.4 on, and later warns if none is chosen.
        files.extraction_filter = getattr(tarfile, "data_filter", None)
        files.extractall(folder)
    return Release(version, Path(folder).resolve())
