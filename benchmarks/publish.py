"""Run sections and write them into their page: publish.py FOLDER PAGE [SECTION ...]

A section is a module of the folder with a function ``section()``, which returns Markdown. The
page has a marker, such as ``<!-- mixed -->``, where each goes. By default all of them run.
"""

import importlib
import os
import platform
import re
import sys
from importlib import metadata
from pathlib import Path

MARKER = re.compile(r"^<!-- (\w+) -->$", re.MULTILINE)
PACKAGES = "numpy scipy statsmodels nutpie pymc glum glmm gpboost pyfixest glmpca scikit-learn"


def hardware():
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(
        f"{name} {installed[name]}" for name in PACKAGES.split() if name in installed
    )
    processor = found[1] if found else platform.processor()
    return (
        f"Hardware: {processor}, {os.cpu_count()} cores; Python {platform.python_version()}, "
        f"{versions}."
    )


def write(page, name, text):
    head, *rest = MARKER.split(page.read_text("utf-8"))
    sections = dict(zip(rest[::2], rest[1::2], strict=True)) | {name: f"\n{text.strip()}\n\n"}
    whole = head + "".join(f"<!-- {key} -->{body}" for key, body in sections.items())
    page.write_text(whole.rstrip() + "\n", "utf-8")


def main(folder, page, *names):
    sys.path.insert(0, folder)
    page = Path(page)
    known = MARKER.findall(page.read_text("utf-8"))
    for name in names or known:
        if name != "hardware":
            write(page, name, importlib.import_module(name).section())
    if "hardware" in known:
        write(page, "hardware", hardware())


if __name__ == "__main__":
    main(*sys.argv[1:])
