"""`jaxwave reproduce`."""

import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from jaxwave.cli import options

EXAMPLES = options.examples(
    "jaxwave reproduce --quick --out figures", "jaxwave reproduce fhn-ring --out figures"
)


def command(
    model: Annotated[
        str | None, Argument(metavar="[MODEL]", help="Only this model's paper; by default, all.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Use coarse grids and small ensembles.")] = False,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder. An interrupted run in it is resumed.")
    ] = Path("figures"),
    json: options.Json = False,
) -> None:
    """Redraw the papers' figures, and check their claims in a report."""
    from jaxwave.cli.printing import print_json, print_table
    from jaxwave.papers.report import VERDICTS, tally
    from jaxwave.papers.reproduction import PAPERS, REPORT, paper_of, reproduce

    names, out = list(PAPERS) if model is None else [paper_of(model)], out.expanduser()
    done = reproduce(names, out, quick, lambda line: print(line, file=sys.stderr, flush=True))
    if json:
        claims = [
            {"paper": name, "section": section.title}
            | claim._replace(verdict=claim.verdict.strip("*"))._asdict()
            for name, sections in done.items()
            for section in sections
            for claim in section.claims
        ]
        print_json({"report": str(out / REPORT), "quick": quick, "claims": claims})
    else:
        rows = ([name, *map(str, tally(sections))] for name, sections in done.items())
        print_table(["paper", *(verdict.strip("*") for verdict in VERDICTS)], rows, wrap=False)
    print(f"Wrote {out / REPORT}{', from coarse grids' * quick}", file=sys.stderr)
