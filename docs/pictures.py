"""Make the pictures of the manual: `python docs/pictures.py [PAGE ...]`, from the top folder.

A page's examples are run and checked. Each picture shows what the example just above it has drawn.
"""

import doctest
import io
import re
import sys
from pathlib import Path

from matplotlib import pyplot
from PIL import Image

FOLDER = Path(__file__).parent
_PICTURE = re.compile(r"!\[[^\]]*\]\(([\w-]+\.png)\)")
_BLOCK = re.compile(r"(?ms)^```pycon\n(.*?)^```$")


def _image(number: int) -> Image.Image:
    file = io.BytesIO()
    pyplot.figure(number).savefig(file, format="png", dpi=90, bbox_inches="tight")
    return Image.open(file)


def _save_figures(path: Path) -> None:
    """All open figures side by side, in few colours to keep the file small."""
    images = [_image(number) for number in pyplot.get_fignums()]
    size = sum(image.width for image in images), max(image.height for image in images)
    whole, left = Image.new("RGB", size, "white"), 0
    for image in images:
        whole.paste(image, (left, 0))
        left += image.width
    whole.quantize(256).save(path, optimize=True)


def draw(page: Path) -> None:
    names: dict[str, object] = {}
    pieces = _BLOCK.split(page.read_text("utf-8"))
    for code, text in zip(pieces[1::2], pieces[2::2], strict=True):
        pyplot.close("all")
        examples = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
        if doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples, clear_globs=False).failed:
            sys.exit(f"An example of {page.name} failed.")
        names = examples.globs
        if picture := _PICTURE.search(text):
            _save_figures(page.parent / picture[1])


if __name__ == "__main__":
    pyplot.switch_backend("Agg")
    pages = [page for page in sorted(FOLDER.glob("*.md")) if _PICTURE.search(page.read_text("utf-8"))]
    for page in map(Path, sys.argv[1:] or pages):
        draw(page)
