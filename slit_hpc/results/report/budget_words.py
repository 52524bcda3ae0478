"""What the report says about the error budget."""

from slit_hpc.model.job import Job

TITLES = {
    "noise": "Noise",
    "source": "Source",
    "lens_light": "Lens light",
    "psf": "PSF",
    "multipoles": "Multipoles",
    "overlap": "Overlap",
}
HOW_TO_READ = (
    "Shares of the variance, at the finest r_pix. Noise is what would be left if all else were "
    "known, and Source is what the unknown source adds to that. Any other share is what would go "
    "if that term alone were known: at 75% the SD would halve. Terms that mimic or shield each "
    "other do not add up, and Overlap is the difference."
)


def not_covered(job: Job) -> list[str]:
    """What can move this job's lens by more than its errors."""
    terms = [
        "A mass sheet, and any radial profile outside the job's. No image measures these; they "
        "change the slope, the magnification and the source's size.",
        "Substructure, and galaxies along the line of sight that the job does not hold.",
    ]
    if not job.multipoles:
        terms.append(
            "A mass that is boxy, discy or lopsided, which can double the errors of bright arcs. "
            "Add a `[multipoles]` table to the job."
        )
    exact = [band.name for band in job.bands.values() if not band.observation.psf_error]
    if exact and not job.quasar:
        where = f"`[[data]]`, for {', '.join(exact)}" if job.images[0].name else "`[data]`"
        terms.append(f"An error of the PSF. Set `psf_error = true` under {where}.")
    return terms
