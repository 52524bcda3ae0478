"""Show how far the chains of a run, or a survey, have got. This never disturbs a run."""

import argparse
from pathlib import Path

from slit_hpc.commands.main import Output


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR", help="the run folder")


def run(args: argparse.Namespace) -> Output:
    from slit_hpc.workflows.survey.summary import in_words, read_summary, summary_now

    if stored := read_summary(args.folder):
        summary = summary_now(args.folder.resolve(), stored)
        lines = in_words(summary)
        if summary["grades"] != stored["grades"]:
            lines.append("The tables are behind these counts until `survey` next writes them.")
        return Output("\n".join(lines), summary)
    from slit_hpc.results.run_tables import chains_table, run_status

    chains = run_status(args.folder)
    converged = all(facts["converged"] for facts in chains)
    return Output(chains_table(chains), {"chains": chains, "converged": converged})
