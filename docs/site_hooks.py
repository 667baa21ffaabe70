"""What the site needs beyond docs/: the files outside it, and the docstrings in their form."""

import ast
import inspect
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


class PublishedMethods(griffe.Extension):
    """Shows `name = _publish(_INSTANCE.name)` as the function that it is at run time."""

    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        self._replace_in(pkg)

    def _replace_in(self, module: griffe.Module) -> None:
        for name, member in list(module.members.items()):
            if member.is_alias:
                continue
            call = getattr(member, "value", None)
            if isinstance(member, griffe.Module):
                self._replace_in(member)
            elif isinstance(call, griffe.ExprCall) and str(call.function).startswith("_publish"):
                module.set_member(name, _as_function(module, name, call))


def _as_function(module: griffe.Module, name: str, call: griffe.ExprCall) -> griffe.Function:
    # Each module has one instance, of the one class of signatures that has this method.
    imported = (
        x for x in module.members.values() if "._signatures." in getattr(x, "target_path", "")
    )
    method = next(x[name] for x in imported if x.is_class and name in x.members)
    text = method.docstring.value
    if len(call.arguments) > 1:
        example = inspect.cleandoc(ast.literal_eval(str(call.arguments[1])))
        text = f"{text.partition('```pycon')[0]}```pycon\n{example}\n```"
    # The method's results have a type variable, which stands for this module's arrays.
    array = {"torch": "Tensor", "numpy": "ndarray"}.get(module.path.split(".")[1], "Array")
    function = griffe.Function(
        name,
        lineno=module[name].lineno,
        parameters=griffe.Parameters(*list(method.parameters)[1:]),
        returns=re.sub(r"\b(Field|Result)\b", array, str(method.returns)),
    )
    style = method.docstring
    function.docstring = griffe.Docstring(
        text, parent=function, parser=style.parser, parser_options=style.parser_options
    )
    return function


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
