"""Run the demos, and keep a small copy of each one's picture in docs/images for the gallery."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).parents[1]
WIDTH = 1200
FULL_COLOUR = {"demo_permeability"}  # the README's picture, in which a palette shows as bands
SPE10_FILES = {"demo_permeability": "spe_perm.dat.gz", "demo_consolidation": "kx_layer36.txt"}


def keep(picture: Path, name: str) -> None:
    """Copy a picture to docs/images, at most ``WIDTH`` pixels wide and high.

    Most copies get a palette of 256 colours, which makes the file about a quarter of the size.
    """
    image = Image.open(picture).convert("RGB")
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.LANCZOS)
    if name not in FULL_COLOUR:
        image = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=5, dither=Image.Dither.NONE)
    image.save(ROOT / f"docs/images/{name}.png", optimize=True)


def draw(demo: Path, arguments: list[str]) -> None:
    """Run a demo, and keep its picture."""
    with tempfile.TemporaryDirectory() as folder:
        waves = demo.stem == "demo_seismic"
        python = [ROOT / "scripts/with-complex", "plot", "python"] if waves else [sys.executable]
        subprocess.run([*python, demo, *arguments, "--output", folder], check=True)
        if not (pictures := sorted(Path(folder).glob("*.png"))):
            sys.exit(f"error: {demo.name} drew no picture. Have it call save_figure.")
        keep(pictures[0], demo.stem)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("demos", type=Path, nargs="*", help="the scripts to run (default: all)")
    for demo in parser.parse_args().demos or sorted(ROOT.glob("demos/demo_*.py")):
        if demo.stem not in SPE10_FILES:
            draw(demo, [])
        elif layers := os.environ.get("SPE10_DIR"):
            draw(demo, [f"{layers}/{SPE10_FILES[demo.stem]}"])
        else:
            print(f"Keeping the picture of {demo.name}: set SPE10_DIR to draw it again.")
