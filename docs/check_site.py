"""Check what Sphinx has rendered. The argument is the folder of the built site."""

import html
import re
import sys
from pathlib import Path

import reference_pages

SITE = Path(sys.argv[1])


def source(page: str) -> str:
    return (SITE / f"{page}.html").read_text(encoding="utf-8")


def text(page: str) -> str:
    article = source(page).partition("<article")[2].partition("</article>")[0]
    return html.unescape(re.sub(r"<[^>]*>", "", article))


problems = []
for groups in reference_pages.sections():
    for path in (path for paths in groups.values() for path in paths):
        if f'id="{path}"' not in source(f"api/{path}"):
            problems.append(f"The page of {path} does not describe it.")
        if "*arguments, **keywords" in text(f"api/{path}") and not path.endswith(".Auxiliary"):
            problems.append(f"The page of {path} hides its signature.")

for page, wanted in {
    "api/pymc_indirect.auxiliary.AR": "AR(lags=1, *, intercept=True",
    "api/pymc_indirect.Fit": "The estimate, by parameter.",
    "api/pymc_indirect.likelihoods.GMM": "update(",
}.items():
    if wanted not in text(page):
        problems.append(f'{page} lacks "{wanted}".')
if "covariance_at" in text("api/pymc_indirect.likelihoods.GMM"):
    problems.append("A block's page shows the hooks for plugins.")
if 'class="math' not in source("quasi-posterior"):
    problems.append("Mathematics is not marked up.")
for notebook in (SITE / "notebooks").glob("*.html"):
    if "cell_output" not in source(f"notebooks/{notebook.stem}"):
        problems.append(f"The tutorial {notebook.stem} has no output.")
sys.exit("\n".join(problems) or 0)
