"""Create a conda environment with py-rattler, for a machine that has no conda tool.

conda_forge.py ENVIRONMENT.yml PREFIX
"""

import asyncio
import os
import re
import sys
from pathlib import Path

import rattler


def items(text, key):
    """Return the items of the top-level list `key` in a plain YAML text."""
    block = re.search(rf"^{key}:.*\n((?:[ #].*\n|\n)*)", text + "\n", re.MULTILINE)[1]
    return [item.strip() for item in re.findall(r"^ *- ([^#\n]+)", block, re.MULTILINE)]


async def create(text, prefix):
    channels = [name for name in items(text, "channels") if name != "nodefaults"]
    records = await rattler.solve(
        channels, items(text, "dependencies"), virtual_packages=rattler.VirtualPackage.detect()
    )
    await rattler.install(records, target_prefix=prefix, show_progress=False)


if __name__ == "__main__":
    asyncio.run(create(Path(sys.argv[1]).read_text(encoding="utf-8"), sys.argv[2]))
    os._exit(0)  # rattler's threads may still call into an interpreter that is shutting down
