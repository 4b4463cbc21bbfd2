"""Run house_prices.py, the demo and the manual's pages, and write what the manual shows of them.

    python examples/make_manual_pictures.py

It rewrites house_prices.ipynb, docs/tutorial.md and docs/images/. It needs the extra `dev`.
"""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import jupytext
import matplotlib.pyplot as plt
from PIL import Image

import xcfstm.cli

EXAMPLES = Path(__file__).resolve().parent
DOCS = EXAMPLES.parent / "docs"
BLOCK = re.compile(r"```python\n(.*?)```\n(?:\n!\[[^\]]*\]\(images/(.*?)\))?", re.DOTALL)


def save_small(source, name):
    """Keep 256 colours, which makes a picture a third of the size."""
    picture = Image.open(source).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
    picture.save(DOCS / "images" / name, optimize=True)


def render(notebook):
    """Yield the Markdown of each cell, and of what it prints and draws."""
    names, heading, n_pictures = {}, "", 0
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            headings = [line for line in cell.source.splitlines() if line.startswith("#")]
            heading = headings[-1].lstrip("# ") if headings else heading
            yield cell.source
            continue
        yield f"```python\n{cell.source}\n```"
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(cell.source, names)
        if printed.getvalue():
            lines = "\n".join(line.rstrip() for line in printed.getvalue().splitlines())
            yield f"```text\n{lines}\n```"
        if "figure" in names:
            n_pictures += 1
            names.pop("figure").savefig("figure.png", dpi=100)
            save_small("figure.png", f"tutorial-{n_pictures}.png")
            yield f"![{heading}](images/tutorial-{n_pictures}.png)"


def draw_page(page):
    """Run a page's Python, and save the `figure` of each block that a picture follows."""
    names = {}
    for code, picture in BLOCK.findall(page.read_text(encoding="utf-8")):
        exec(code, names)
        if picture:
            names["figure"].savefig("figure.png", dpi=100)
            save_small("figure.png", picture)


def main():
    plt.switch_backend("agg")
    notebook = jupytext.read(EXAMPLES / "house_prices.py")
    del notebook.metadata["jupytext"]
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"  # Random ones would change the file at every run.
    jupytext.write(notebook, EXAMPLES / "house_prices.ipynb")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        (DOCS / "tutorial.md").write_text("\n\n".join(render(notebook)) + "\n", encoding="utf-8")
        xcfstm.cli.main(["demo"])
        save_small("xcfstm-demo/prices.png", "prices.png")
        for name in ("valuers", "monitors", "surveys", "filling", "downscaling"):
            draw_page(DOCS / f"{name}.md")


if __name__ == "__main__":
    main()
