"""A survey's folder as a whole: which lenses are done, and the tables that say so."""

import json
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from slit_hpc.errors import Busy, InputError
from slit_hpc.io.atomic import remove_partials, replacing
from slit_hpc.io.lock import WriterLock
from slit_hpc.io.output_file import check_new, make_folder
from slit_hpc.results.population import FEWEST, Marginal, infer_population
from slit_hpc.workflows.survey.catalogue import Lens
from slit_hpc.workflows.survey.gallery import gallery
from slit_hpc.workflows.survey.record import LensFolder, Record, Settings
from slit_hpc.workflows.survey.summary import FORMAT_VERSION, SUMMARY, read_summary
from slit_hpc.workflows.survey.tables import as_csv, as_fits, columns_of, row_of

_TABLES = ("catalogue.csv", "catalogue.fits", "index.html")
_PATIENCE = 600.0  # seconds, for other jobs that are writing the tables


class Ledger:
    """`grades` are those of the lenses that count for the population."""

    def __init__(self, out: Path, lenses: Sequence[Lens], settings: Settings, grades: str) -> None:
        self.out, self.lenses, self.settings = out.absolute(), lenses, settings
        self._grades = grades
        self.records: dict[str, Record] = {}  # of those that need no more work in this run

    def claim(self, catalogue: Path) -> None:
        """Refuse a folder in which the tables would replace a user's files."""
        tables = [self.out / name for name in _TABLES]
        if catalogue.resolve() in map(Path.resolve, tables):
            raise InputError(f"the results would replace {catalogue}; choose another --out")
        make_folder(self.out)
        with self._locked():
            if not read_summary(self.out):
                check_new(*tables, self.out / "lenses")
                self._write(SUMMARY, json.dumps(self._summary(None)).encode())

    def waiting(self) -> list[Lens]:
        """The lenses that still lack what the settings ask for, as far as the disk shows."""
        self._read()
        return [own for own in self.lenses if not own.problem and own.name not in self.records]

    def publish(self, seconds_left: float | None = None) -> dict[str, Any]:
        """Write the tables, with all that other jobs have finished too, and return the summary."""
        with self._locked():
            records = self._read() | self.records
            rows = [row_of(lens, records.get(lens.name)) for lens in self.lenses]
            columns, summary = columns_of(rows), self._summary(seconds_left)
            contents = (
                as_csv(columns, rows),
                as_fits(columns, rows),
                gallery(columns, rows, summary),
            )
            for name, content in zip(_TABLES, contents, strict=True):
                self._write(name, content)
            self._write(SUMMARY, json.dumps(summary, indent=1).encode())
        return summary

    def _read(self) -> dict[str, Record]:
        """Note the lenses that are done. Return the earlier outcomes that stand for the others."""
        earlier: dict[str, Record] = {}
        for lens in self.lenses:
            if lens.problem or lens.name in self.records:
                continue
            if record := LensFolder(self.out, lens.name).finished(lens, self.settings):
                (self.records if record.answers(self.settings) else earlier)[lens.name] = record
        return earlier

    def _summary(self, seconds_left: float | None) -> dict[str, Any]:
        outcomes = [record.outcome for record in self.records.values() if record.outcome]
        grades = Counter(found.grade for found in outcomes)
        grades["C"] += sum(bool(lens.problem) for lens in self.lenses)
        slopes = [Marginal(*o.slope) for o in outcomes if o.slope and o.grade in self._grades]
        population = infer_population(slopes)._asdict() if len(slopes) >= FEWEST else None
        return {
            "format_version": FORMAT_VERSION,
            "lenses": len(self.lenses),
            "done": grades.total(),
            "grades": {grade: grades[grade] for grade in "ABC"},
            "expected_end": seconds_left and round(time.time() + seconds_left),
            "population": population and {**population, "grades": self._grades},
        }

    def _write(self, name: str, content: bytes) -> None:
        remove_partials(self.out / name)
        with replacing(self.out / name) as file:
            file.write(content)

    @contextmanager
    def _locked(self) -> Iterator[None]:
        deadline = time.monotonic() + _PATIENCE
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
