"""What MkDocs needs to build the site from the README and from plain docstrings."""

import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files


def on_files(files: Files, config: MkDocsConfig) -> None:
    """The README is the first page."""
    readme = Path(config.docs_dir).with_name("README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **kwargs: Any) -> None:
        """Markdown would take the `>>>` of an example for a quotation."""
        if doc := obj.docstring:
            doc.value = re.sub(r"(?ms)^>>> .*?(?=\n\n|\Z)", r"```pycon\n\g<0>\n```", doc.value)

    def on_module_members(self, *, mod: griffe.Module, **kwargs: Any) -> None:
        """`as_product` is a function under a type that also has `.register`."""
        if function := mod.members.get("_as_product"):
            function.name = "as_product"
            mod.set_member("as_product", function)
