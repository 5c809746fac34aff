"""Hooks of MkDocs. The site is laid out as the repository is, so that one link serves both."""

import json
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

ROOT = Path(__file__).parents[2]
AS_THEY_ARE = ("*.md", "docs/*.md", "docs/*.png", "fitting/**/*.md", "fitting/**/*.png")
AS_THEY_ARE += ("CITATION.cff", "data/*.csv", "examples/*.csv", "docs/site/*.css")
INHERITED = ["names", "constrain", "unconstrain", "summary", "to_pandas"]
# These become pages, so that they can be read and searched.
LISTINGS = [
    f"{top}/**/*.{end}" for top in ("examples", "fitting", "data") for end in ("py", "toml")
]


def _found(patterns: list[str] | tuple[str, ...]) -> list[str]:
    return [path.relative_to(ROOT).as_posix() for each in patterns for path in ROOT.glob(each)]


def _reference() -> str:
    """Every public name, from the stubs that list them, with the members that api.md names."""
    lines = ["# API reference", "See the [overview](api.md) for what all of these have in common."]
    overview = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    named = sorted({*re.findall(r"`([\w.]+)[`(]", overview), "__call__"})
    made_by_users = overview.partition("\n## ")[0]  # The constructors of results are private.
    for package in ("jaxepi", "jaxepi.plot"):
        stub = (ROOT / package.replace(".", "/") / "__init__.pyi").read_text(encoding="utf-8")
        names = re.findall(r"from (\.\w\S*) import (\w+)", stub)
        lines.append(f"## {package}")
        for module, name in sorted(names, key=lambda pair: pair[1].lower()):
            members = "|".join(each.removeprefix(f"{name}.") for each in named)
            options = {
                "heading_level": 3,
                "filters": [f"^({members})$"],
                "inherited_members": INHERITED,
                "merge_init_into_class": f"`{name}`" in made_by_users,
            }
            lines.append(f"::: {package}{module}.{name}\n    options: {json.dumps(options)}")
    return "\n\n".join(lines)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    found = [each for each in files if each.src_dir != config.docs_dir]  # The theme's.
    found += [File(name, str(ROOT), config.site_dir, False) for name in _found(AS_THEY_ARE)]
    for name in _found(LISTINGS):
        text, language = (ROOT / name).read_text(encoding="utf-8"), name.rpartition(".")[2]
        page = f"# {name}\n\n````{language}\n{text}````\n"
        found.append(File.generated(config, f"{name}.md", content=page))
    site = Files([*found, File.generated(config, "docs/reference.md", content=_reference())])
    for each in site:
        if each.src_uri.startswith(("examples/", "fitting/", "data/")):
            each.inclusion = InclusionLevel.NOT_IN_NAV
    return site


def on_page_markdown(markdown: str, **_: object) -> str:
    return re.sub(r"(\]\((?!https?:)[^)\s]+\.(?:py|toml))\)", r"\1.md)", markdown)
