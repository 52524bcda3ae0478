"""A whole scan on a pool, from the smooth fit to the files."""

from pathlib import Path

from slit_hpc.model.job import Job
from slit_hpc.parallel.pool import Pool
from slit_hpc.workflows.result_folder import checkpoint_in, claimed
from slit_hpc.workflows.substructure import files, masses, search
from slit_hpc.workflows.substructure.result import FreeFormScan, SubhaloScan


def scan_on(
    pool: Pool, job: Job, out: Path | None, r_pix: float, false_alarm: float, free_form: bool
) -> SubhaloScan | FreeFormScan:
    """Scan a job, or resume the scan in the folder `out`. Call this on the pool's master."""
    search.check_scannable(job)
    with claimed(out, [files.SUBHALO_STEM, files.FREE_FORM_STEM], [job]):
        checkpoint = checkpoint_in(out, f"scan{r_pix:g}", job, pool)
        host = search.host_on(pool, checkpoint, job, r_pix, false_alarm)
        if free_form:
            correction = masses.free_form_scan(host, search.free_form_on(pool, checkpoint, host))
            return files.write_free_form_scan(correction, job.origin, out) if out else correction
        scan = masses.subhalo_scan(host, search.search_on(pool, checkpoint, host))
        return files.write_subhalo_scan(scan, job.origin, out) if out else scan
