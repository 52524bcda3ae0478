"""A survey's folder as a whole: which lenses are done, and the tables that say so."""

import json
import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from slit_hpc.data.catalogue.lenses import ListedLens
from slit_hpc.data.spelling import spelt_option
from slit_hpc.errors import Busy, InputError
from slit_hpc.io.atomic import remove_partials, replacing, together
from slit_hpc.io.lock import WriterLock
from slit_hpc.io.output_file import check_new, make_folder
from slit_hpc.version import LIKELIHOOD
from slit_hpc.workflows.survey.gallery import gallery
from slit_hpc.workflows.survey.record import Record, Settings
from slit_hpc.workflows.survey.roster import ROSTER, Entry, as_json, read_roster
from slit_hpc.workflows.survey.summary import SUMMARY, Standing, read_summary, summarise
from slit_hpc.workflows.survey.tables import Table, as_csv, as_fits, table_of

log = logging.getLogger(__name__)

_TABLES = ("catalogue.csv", "catalogue.fits", "index.html")
_LOCK_WAIT_SECONDS = 600.0  # the longest wait for another job that is writing the tables


class Ledger:
    """Keeps the list of a survey's lenses, and writes the tables of their results.

    Several jobs may share the folder `out`, so every write happens under a lock. Only the lenses
    with one of the `grades` count for the population of slopes.
    """

    def __init__(
        self, out: Path, lenses: Sequence[ListedLens], settings: Settings, grades: str
    ) -> None:
        self.out, self.lenses, self.settings = out.resolve(), lenses, settings
        self._grades = grades
        self._entries = {lens.name: Entry.of(lens, settings, self.out) for lens in lenses}
        self.table = Table([], [], {})  # as it was last published
        self.records: dict[str, Record] = {}  # by name, for the lenses that need no more work

    def claim(self, catalogue: Path | None, only_listed: bool = False) -> None:
        """Enter the catalogue's lenses, beside the folder's others unless `only_listed`.

        A folder is refused if the tables would replace a user's files, or if its results are of
        another likelihood.
        """
        files = [self.out / name for name in (*_TABLES, ROSTER)]
        if catalogue and catalogue.resolve() in map(Path.resolve, files):
            raise InputError(
                f"the results would replace {catalogue}; choose another {spelt_option('out')}"
            )
        self._check_likelihood()
        make_folder(self.out)
        with self._locked():
            if not (summary := read_summary(self.out)):
                check_new(*files, self.out / "lenses")
                summary = summarise([], self._grades)
                self._write(SUMMARY, json.dumps(summary).encode())
            stored = {} if only_listed else {e.name: e for e in read_roster(self.out, summary)}
            others = stored.keys() - self._entries.keys()
            entries = stored | self._entries if others else self._entries
            self._write(ROSTER, as_json(list(entries.values())))
        if others:
            text = "%d lens(es) of earlier catalogues stay in the tables; %s drops them"
            log.info(text, len(others), spelt_option("only_listed"))

    def waiting(self) -> list[ListedLens]:
        """Return the lenses whose stored records still lack what the settings ask for."""
        for entry in self._entries.values():
            self._standing(entry)
        return [lens for lens in self.lenses if not lens.problem and lens.name not in self.records]

    def publish(self, seconds_left: float | None = None) -> dict[str, Any]:
        """Write the tables, with all that other jobs have finished too, and return the summary."""
        with self._locked():
            stored = read_roster(self.out, read_summary(self.out) or summarise([], self._grades))
            entries = {entry.name: entry for entry in stored} | self._entries
            standings = list(map(self._standing, entries.values()))
            summary, table = summarise(standings, self._grades), table_of(standings)
            summary["expected_end"] = seconds_left and round(time.time() + seconds_left)
            contents = as_csv(table), as_fits(table), gallery(table, summary)
            with together():
                for name, content in zip(_TABLES, contents, strict=True):
                    self._write(name, content)
                self._write(SUMMARY, json.dumps(summary, indent=1).encode())
        self.table = table
        return summary

    def shortfall(self) -> str:
        """Return why the run could not do all that was asked, or an empty text if it could.

        Only a fault of the disk and files that are away count, and not a fit that has failed.
        """
        outcomes = (record.outcome for record in self.records.values())
        if faults := [outcome for outcome in outcomes if outcome and outcome.disk_fault]:
            return (
                f"{len(faults)} lens(es) met a fault of the disk, and the same command tries them "
                f"again. {faults[0].reasons[0]}"
            )
        standings = (self._standing(entry) for entry in self._entries.values() if entry.problem)
        away = [(entry, record) for entry, record in standings if record]
        if away:
            text = "%d lens(es) keep their earlier results, as their files are away: %s"
            log.warning(text, len(away), away[0][0].problem)
        if count := sum(e.recipe != r.recipe or not r.answers(self.settings) for e, r in away):
            return f"{count} lens(es) could not be fitted as asked, as their files are away"
        return ""

    def _check_likelihood(self) -> None:
        if (summary := read_summary(self.out)) and summary["likelihood"] != LIKELIHOOD:
            raise InputError(
                f"{self.out} holds results of likelihood {summary['likelihood']}, and this release "
                f"has likelihood {LIKELIHOOD}, so nothing can be added to them. They were left as "
                "they are, and `status` and `report` still read them. To fit the catalogue again, "
                f"choose another {spelt_option('out')}."
            )

    def _standing(self, entry: Entry) -> Standing:
        record = self.records.get(entry.name) or entry.finished(self.out)
        if record and entry.settings and record.answers(entry.settings):
            self.records[entry.name] = record
        return Standing(entry, record)

    def _write(self, name: str, content: bytes) -> None:
        remove_partials(self.out / name)
        with replacing(self.out / name) as file:
            file.write(content)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        deadline = time.monotonic() + _LOCK_WAIT_SECONDS
        with ExitStack() as stack:
            while True:
                try:
                    stack.enter_context(WriterLock(self.out / SUMMARY))
                    break
                except Busy:
                    if time.monotonic() > deadline:
                        raise
                    time.sleep(0.3)
            yield
