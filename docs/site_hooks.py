"""What the site needs beyond docs/: the files that lie outside it, and the docstrings' examples."""

import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


class FencedExamples(griffe.Extension):
    """Markdown would take a `>>>` for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            example = re.compile(r"^>>> .*(?:\n.+)*", re.M)
            obj.docstring.value = example.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    outside = {"index.md": ROOT / "README.md", "LICENSE.txt": ROOT / "LICENSE"}
    for path in (ROOT / "CONTRIBUTING.md", ROOT / "CITATION.cff", *ROOT.glob("examples/*.*")):
        outside[path.relative_to(ROOT).as_posix()] = path
    for name, path in outside.items():
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown: str, **_: object) -> str:
    for old, new in (("](docs/", "]("), ("](../", "]("), ("](LICENSE)", "](LICENSE.txt)")):
        markdown = markdown.replace(old, new)
    return markdown
