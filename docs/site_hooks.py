"""MkDocs hooks: publish the files beside docs/, and list the public names in the API reference."""

import inspect
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent
BESIDE = ("CHANGELOG.md", "CONTRIBUTING.md", "examples/*.ipynb")
MARK = "<!-- the public names -->"


def on_files(files, config):
    for path in (path for pattern in BESIDE for path in sorted(ROOT.glob(pattern))):
        name = path.relative_to(ROOT).as_posix()
        files.append(File.generated(config, name, abs_src_path=str(path)))
    return files


def on_page_markdown(markdown, page, config, files):
    """Links are written to work in the repository, and all pages of the site are in one folder."""
    markdown = markdown.replace("](../", "](").replace("](docs/", "](")
    return markdown.replace(MARK, reference()) if MARK in markdown else markdown


def reference():
    import pp_robust_se as rse
    from pp_robust_se import plugin

    public = [getattr(rse, name) for name in rse.__all__]
    classes = [item for item in public if inspect.isclass(item)]
    sections = {
        "pp.estimate": [plugin.estimate],
        "Classes": [item for item in classes if not issubclass(item, Exception)],
        "Functions": [item for item in public if inspect.isfunction(item)],
        **{
            f"rse.{module.__name__.split('.')[-1]}": [getattr(module, n) for n in module.__all__]
            for module in (rse.plot, rse.waveforms)
        },
        "Errors and warnings": [item for item in classes if issubclass(item, Exception)],
    }
    lines = []
    for title, items in sections.items():
        lines += [f"## {title}", *(f"::: {item.__module__}.{item.__name__}" for item in items)]
    return "\n\n".join(lines)
