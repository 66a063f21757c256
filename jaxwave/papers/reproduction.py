"""Running the sections of some papers, remembering each one, and writing the report."""

import json
import time
from collections.abc import Callable
from pathlib import Path

from jaxwave.errors import InputError, unknown
from jaxwave.files.writing import replacing
from jaxwave.papers import ei_chain, fhn_chain, fhn_ring, pwl_adex, transmission_line
from jaxwave.papers.claims import Claim
from jaxwave.papers.report import Section, report
from jaxwave.papers.study import Paper, Study, Work
from jaxwave.version import __version__

PAPERS = {
    module.PAPER.models[0]: module.PAPER
    for module in (fhn_chain, fhn_ring, pwl_adex, transmission_line, ei_chain)
}
REPORT = "report.md"


def paper_of(model: str) -> str:
    names = {model: name for name, paper in PAPERS.items() for model in paper.models}
    if model not in names:
        raise unknown("model with a paper", model, names)
    return names[model]


def reproduce(
    names: list[str], folder: Path, quick: bool, say: Callable[[str], None]
) -> dict[str, list[Section]]:
    """Sections that are finished already are kept. The report covers all that `folder` holds."""
    _claim(folder, names)
    try:
        for name in names:
            for work in PAPERS[name].sections:
                known = _recalled(folder / name, work)
                if known is not None and known.quick == quick:
                    say(f"{name}: {work.__name__} is done already")
                    continue
                section = _run(folder / name, work, quick)
                say(f"{name}: {work.__name__} took {section.seconds:.0f} s")
    finally:
        done = {name: _sections(folder / name, paper) for name, paper in PAPERS.items()}
        with replacing(folder / REPORT, force=True) as scratch:
            scratch.write_text(report(PAPERS, done), "utf-8")
    return {name: done[name] for name in names}


def _claim(folder: Path, names: list[str]) -> None:
    """Nothing is overwritten unless an earlier reproduction made it."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder.")
    ours = [name for name in PAPERS if (folder / name / ".progress").is_dir()]
    for name in [*names, *([] if ours else [REPORT])]:
        if name not in ours and (folder / name).exists():
            raise InputError(f"{folder / name} is not from a reproduction. Choose another folder.")
    for name in names:
        (folder / name / ".progress").mkdir(parents=True, exist_ok=True)


def _record(folder: Path, work: Work) -> Path:
    return folder / ".progress" / f"{work.__name__}.json"


def _run(folder: Path, work: Work, quick: bool) -> Section:
    # Its files are about to be replaced.
    _record(folder, work).unlink(missing_ok=True)
    study, began = Study(folder, quick), time.monotonic()
    claims = list(work(study))
    seconds = time.monotonic() - began
    title = (work.__doc__ or work.__name__).splitlines()[0].rstrip(".")
    section = Section(title, claims, study.figures, study.files, quick, seconds, __version__)
    with replacing(_record(folder, work), force=True) as scratch:
        scratch.write_text(json.dumps(section._asdict()))
    return section


def _recalled(folder: Path, work: Work) -> Section | None:
    try:
        section = Section(**json.loads(_record(folder, work).read_text()))
        section = section._replace(claims=[Claim(*claim) for claim in section.claims])
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return None
    files = [*section.files, *(name for name, _ in section.figures)]
    whole = section.version == __version__ and all((folder / f).exists() for f in files)
    return section if whole else None


def _sections(folder: Path, paper: Paper) -> list[Section]:
    return [found for work in paper.sections if (found := _recalled(folder, work)) is not None]
