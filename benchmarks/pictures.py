"""Draw docs/images again, by running the examples that show them.

python benchmarks/pictures.py
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

if __name__ == "__main__":
    for page in ("README.md", "docs/getting-started.md", "docs/where.md", "docs/results.md"):
        blocks = re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.S | re.M)
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            exec("\n".join(blocks), {})
            for picture in Path().glob("*.png"):
                shutil.copy(picture, ROOT / "docs" / "images")
