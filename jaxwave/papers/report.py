"""A reproduction's report, in Markdown."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxwave.papers.claims import MISPRINT, NOT_CHECKED, NOT_REPRODUCED, REPRODUCED, Claim
from jaxwave.papers.study import Paper

VERDICTS = (REPRODUCED, MISPRINT, NOT_REPRODUCED, NOT_CHECKED)
_INTRODUCTION = """\
Each verdict is derived from the published value and the one computed in this run. *Misprint* means
that the result misses what is printed and meets a stated correction. Only the papers' text and
captions were at hand, so no plotted curve is compared with its original. Figures and equations have
the papers' numbers.
"""


class Section(NamedTuple):
    title: str
    claims: list[Claim]
    figures: list[tuple[str, str]]
    files: list[str]
    quick: bool
    seconds: float
    version: str


def tally(sections: list[Section]) -> list[int]:
    verdicts = [claim.verdict for section in sections for claim in section.claims]
    return [verdicts.count(verdict) for verdict in VERDICTS]


def report(papers: dict[str, Paper], done: dict[str, list[Section]]) -> str:
    lines = ["# The five papers, reproduced with jaxwave\n", _INTRODUCTION]
    rows = ([name, _state(paper, done[name]), *tally(done[name])] for name, paper in papers.items())
    lines += _table(["Paper", "Run", *(verdict.strip("*") for verdict in VERDICTS)], rows)
    for name, paper in papers.items():
        if done[name]:
            lines += [f"## {name}\n", f"{paper.citation}\n", "**Inferred by us, not printed:**\n"]
            lines += [*(f"- {choice}" for choice in paper.inferred), ""]
            lines += (line for section in done[name] for line in _section(name, section))
    return "\n".join(lines)


def _state(paper: Paper, sections: list[Section]) -> str:
    if not sections:
        return "not run"
    state = "quick, on coarse grids" if any(section.quick for section in sections) else "full"
    missing = len(paper.sections) - len(sections)
    return f"{state}; {missing} of {len(paper.sections)} sections not run" if missing else state


def _section(name: str, section: Section) -> Iterator[str]:
    yield f"### {section.title}\n"
    if section.quick:
        yield "*A quick run: grids and ensembles are coarser than in the full one.*\n"
    yield from _table(["Claim", "Published", "Computed", "Verdict", "Evidence"], section.claims)
    for file, caption in section.figures:
        yield f"![{caption}]({name}/{file})\n\n{caption}\n"
    if section.files:
        links = (f"[{file.removeprefix('data/')}]({name}/{file})" for file in section.files)
        yield f"Data: {', '.join(links)}.\n"


def _table(header: list[str], rows: Iterable[Iterable[object]]) -> Iterator[str]:
    for row in (header, ["---"] * len(header), *rows):
        yield "| " + " | ".join(str(cell).replace("|", r"\|") for cell in row) + " |"
    yield ""
