"""Images that stand in for the public Python and Prometheus ones, built from Debian's packages."""

import hashlib
import os
import shutil
import ssl
import subprocess
import tempfile
from pathlib import Path

from compose_stack import docker, run

SUITE = "bookworm"
DEBIAN = f"whittle-edge-stand-in/debian:{SUITE}"
_BOOTSTRAP_S = 900
_BOOTSTRAP_TRIES = 2
# Some storage drivers walk the whole image at every step of a build.
_LEFT_OUT = (
    "var/*/apt",
    "usr/share/doc",
    "usr/share/man",
    "usr/share/locale",
    "usr/share/javascript",
)

# pip and Hugging Face's client in a container must trust whatever pip on this host trusts.
_PYTHON = f"""
FROM {DEBIAN}
COPY ca.pem /etc/host-ca.pem
ENV PIP_CERT=/etc/host-ca.pem SSL_CERT_FILE=/etc/host-ca.pem PIP_DEFAULT_TIMEOUT=120 PIP_RETRIES=10
"""

# Laid out as the public image is.
_PROMETHEUS = f"""
FROM {DEBIAN}
RUN install -d -o nobody -g nogroup /prometheus
USER nobody
VOLUME /prometheus
WORKDIR /prometheus
ENTRYPOINT ["/bin/prometheus"]
"""


def python_image() -> str:
    bundle = os.environ.get("PIP_CERT") or ssl.get_default_verify_paths().cafile
    return _derived("python", {"Dockerfile": _PYTHON.encode(), "ca.pem": Path(bundle).read_bytes()})


def prometheus_image() -> str:
    return _derived("prometheus", {"Dockerfile": _PROMETHEUS.encode()})


def _derived(name: str, files: dict[str, bytes]) -> str:
    """The tag follows from the files, so an image is reused only while they are the same."""
    digest = hashlib.sha256(b"".join(files.values())).hexdigest()[:12]
    image = f"whittle-edge-stand-in/{name}:{digest}"
    if not docker("images", "--quiet", image):
        if not docker("images", "--quiet", DEBIAN):
            _import_debian()
        with tempfile.TemporaryDirectory() as context:
            for file, content in files.items():
                Path(context, file).write_bytes(content)
            docker("build", "--force-rm", "--tag", image, context)
    return image


def _import_debian() -> None:
    assert os.geteuid() == 0 and shutil.which("debootstrap"), (
        "building the stand-in images needs root and debootstrap; to use other images, "
        "set WHITTLE_EDGE_BASE_IMAGE and WHITTLE_EDGE_PROMETHEUS_IMAGE"
    )
    with tempfile.TemporaryDirectory() as folder:
        root, archive = Path(folder, "root"), Path(folder, "root.tar")
        _bootstrap(root)
        excluded = [f"--exclude=./{path}" for path in _LEFT_OUT]
        run("tar", "-C", root, *excluded, "-cf", archive, ".")
        docker("import", "--change", "ENV PATH=/usr/sbin:/usr/bin", archive, DEBIAN)


def _bootstrap(root: Path) -> None:
    # In a mount namespace of its own, so that nothing stays mounted if it is interrupted.
    command = ["unshare", "--mount", "debootstrap", "--variant=minbase"]
    command += ["--include=python3-venv,prometheus,wget", SUITE, root, *_host_mirror()]
    for tries_left in reversed(range(_BOOTSTRAP_TRIES)):
        try:
            run(*command, timeout_s=_BOOTSTRAP_S)
        except (AssertionError, subprocess.TimeoutExpired):
            if not tries_left:
                raise
            shutil.rmtree(root, ignore_errors=True)
        else:
            return


def _host_mirror() -> list[str]:
    """Where apt on this host gets the suite. With none, debootstrap uses its default."""
    if not shutil.which("apt-get"):
        return []
    wanted = ("Origin: Debian", f"Release: {SUITE}", "Component: main")
    return run("apt-get", "indextargets", "--format", "$(REPO_URI)", *wanted).split()[:1]
