"""Print the path of the newest Python 3 on the PATH or under pyenv."""

import os
import subprocess
import sys
from pathlib import Path


def version(path):
    code = "import sys; v = sys.version_info; print(v.minor * (v.releaselevel == 'final'))"
    result = subprocess.run([path, "-c", code], capture_output=True, text=True, check=False)
    return int(result.stdout) if result.returncode == 0 else 0


pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
found = [sys.executable, *pyenv.glob("versions/3.*/bin/python3")]
for folder in os.get_exec_path():
    found += Path(folder).glob("python3.[1-9][0-9]")
print(max(found, key=version))
