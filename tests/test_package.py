import re
import subprocess
import sys

import pytest
from support import ROOT


def test_a_plain_import_and_the_quick_commands_stay_light(scene):
    script = """
import sys, numpy, torch_mlm
from torch_mlm._cli import main
def loaded(*names): return [name for name in names if name in sys.modules]
try: main(["--help"])
except SystemExit: assert not loaded("torch")
torch_mlm.unmix, torch_mlm.nn, torch_mlm.load
assert not loaded("pytorch_lightning", "matplotlib", "rasterio", "h5py", "spectral")
numpy.save("cube.npy", numpy.random.rand(5, 5, 30))
assert main(["info", "cube.npy"]) == 0 and not loaded("pytorch_lightning", "lightning_fabric")
"""
    finished = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@pytest.mark.parametrize("page", [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))], ids=lambda p: p.name)
def test_the_docs_link_to_what_exists_and_their_python_runs(page):
    text = page.read_text("utf-8")
    for link in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / link).exists()
    for name, anchor in re.findall(r"\]\(([\w/.-]*)#([^)]+)\)", text):
        headings = re.findall(r"^#+ (.*)", (page.parent / name if name else page).read_text("utf-8"), re.MULTILINE)
        assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], anchor
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
