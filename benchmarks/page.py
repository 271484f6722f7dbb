"""The generated parts of the performance pages and the README, and how figures are written."""

import re
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = "README.md", "docs/performance.md", "docs/performance-paper.md"


class Pages:
    """The repository's own pages, or copies of them in another folder."""

    def __init__(self, folder):
        self.folder = folder
        if folder != ROOT:
            (folder / "docs").mkdir(parents=True, exist_ok=True)
            for page in PAGES:
                shutil.copyfile(ROOT / page, folder / page)

    def put(self, marker, text):
        """Replace what stands between `<!-- marker -->` and `<!-- /marker -->`, on every page."""
        between = re.compile(f"(?<=<!-- {marker} -->\n).*(?=<!-- /{marker} -->)", re.S)
        pages = [self.folder / page for page in PAGES]
        marked = [page for page in pages if between.search(page.read_text())]
        if not marked:
            raise LookupError(f"None of {', '.join(PAGES)} has the markers of {marker}.")
        for page in marked:
            page.write_text(between.sub(lambda _: f"\n{text}\n\n", page.read_text()))

    def clear(self, marker, sections):
        """Remove a table and its plot, and say which sections would measure them."""
        (self.folder / "docs" / f"{marker}.png").unlink(missing_ok=True)
        command = f'make benchmark ARGS="{" ".join(sections)}"'
        self.put(marker, f"*Not measured for this version.* `{command}` measures it.")

    def plot(self, name, figure, caption):
        """Save a Matplotlib figure beside the pages, and return the Markdown that shows it."""
        figure.savefig(self.folder / "docs" / f"{name}.png", dpi=110)
        return f"![{caption}]({name}.png)"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def digits(value):
    """Two significant digits, or all those before the point."""
    return f"{value:,.{0 if value >= 9.95 else 1 if value >= 0.995 else 2}f}"


def times(ratio):
    return f"{digits(ratio)}x"


def percent(share):
    return f"{share:.2%}" if share < 0.02 else f"{digits(100 * share)}%"


def duration(seconds):
    return f"{digits(seconds)} s" if seconds >= 0.9995 else f"{digits(1000 * seconds)} ms"


def size(count):
    unit, name = (1e9, "GB") if count >= 1e9 else (1e6, "MB") if count >= 1e6 else (1e3, "kB")
    return f"{digits(count / unit)} {name}"


def compared(ours, theirs, less, more, alike):
    ratio = max(ours, theirs) / min(ours, theirs)
    return alike if ratio < 1.05 else f"{times(ratio)} {less if ours < theirs else more}"


def smaller(ours, theirs):
    return compared(ours, theirs, "smaller", "larger", "the same size")


def faster(ours, theirs):
    """Of two durations."""
    return compared(ours, theirs, "faster", "slower", "as fast")
