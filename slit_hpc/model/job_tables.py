"""The values of a job's `[source]`, `[sampler]`, `[multipoles]` and `[search]` tables."""

from dataclasses import dataclass

from slit_hpc.model.components import Parameter

# What an object near a lens can be: a galaxy with light and mass, light that is not lensed and
# deflects nothing, a star, a flaw of the image, an image of the source, or one of another source.
ROLES = ("deflector", "foreground", "star", "defect", "image", "second_source")


@dataclass(frozen=True)
class SourceSettings:
    """The job's `[source]` table, which says how the source is solved for.

    Attributes:
        r_pix: The resolutions to run, each as the number of source pixels across an image pixel.
        solver: "reweighted", the paper's "threshold", or "analytic" for no pixelated source.
        interpolation: How a ray reads the source's pixels: "bilinear" or "nearest".
        rays: The number of rays along each side of an image pixel. None lets the solver choose.
        n_scales: The number of starlet scales, with the coarse one. None lets the solver choose.
        size: The side of the source's grid in arcseconds. With None, it just covers the rays.
        offset_x: The grid's offset along x, in arcseconds.
        offset_y: The grid's offset along y, in arcseconds.
        tolerance: How much of ln L the reweighted solver may leave ungained.
        norm: The threshold solver's norm: "l1" for soft thresholds, or "l0" for hard ones.
        formulation: The threshold solver's formulation: "analysis" or "synthesis".
        threshold: The threshold solver's final threshold, in σ of the noise.
        finest_threshold: The final threshold at the finest scale, in σ of the noise.
        iterations: The number of steps in each loop of the threshold solver.
        reweightings: The number of the threshold solver's loops after the first.
    """

    r_pix: tuple[float, ...] = (2, 3, 4, 5)
    solver: str = "reweighted"
    interpolation: str = "bilinear"
    rays: int | None = None
    n_scales: int | None = None
    size: float | None = None
    offset_x: Parameter = 0.0
    offset_y: Parameter = 0.0
    tolerance: float = 0.2
    norm: str = "l1"
    formulation: str = "analysis"
    threshold: float = 3.0
    finest_threshold: float = 5.0
    iterations: int = 20
    reweightings: int = 1

    @property
    def middle_r_pix(self) -> float:
        """The median r_pix, or the lower of the middle two, for a task that needs only one."""
        return sorted(self.r_pix)[(len(self.r_pix) - 1) // 2]


@dataclass(frozen=True)
class SamplerSettings:
    """The job's `[sampler]` table. Command-line flags take precedence.

    Attributes:
        walkers: The number of walkers. None lets the sampler choose.
        seed: The seed of the sampler's random numbers.
        moves: How walkers move: "guided", "mixed" or "stretch".
        target_ess: The effective sample size at which a run may stop.
        max_steps: The number of steps at which a run stops in any case.
    """

    walkers: int | None = None
    seed: int = 0
    moves: str = "guided"
    target_ess: int = 400
    max_steps: int = 20_000


@dataclass(frozen=True)
class Multipoles:
    """The job's `[multipoles]` table: how far the main mass's contours may depart from ellipses.

    Attributes:
        rms_m3: The rms of the departure of order 3, as a share of a contour's radius.
        rms_m4: The rms of the boxy or discy departure of order 4, in the same unit.
    """

    rms_m3: float = 0.01
    rms_m4: float = 0.01


@dataclass(frozen=True)
class Rival:
    """Another lens that the search found, beside the one that it chose.

    Attributes:
        theta_E: Its Einstein radius, in arcseconds.
        score: The χ² that it gains.
        ruled_out: Whether the evidence with a free-form source has ruled it out.
        odds: The odds of this lens against the chosen one, if the pixelated fit has compared them.
    """

    theta_E: float
    score: float
    ruled_out: bool = False
    odds: float | None = None


@dataclass(frozen=True)
class SceneObject:
    """An object in the field of a lens, and the role that it has in the job.

    Attributes:
        x: Its x, in arcseconds, in the job's coordinates.
        y: Its y.
        role: The one of `ROLES` with which the job's masses, light and masks were made. It is empty
            for an object that the user has added since the search.
        radius: Its rough size in arcseconds, for drawing.
        overrule: The role that the user has asked for, if any.
    """

    x: float
    y: float
    role: str
    radius: float = 0.0
    overrule: str | None = None

    @property
    def is_pending(self) -> bool:
        """Whether the user has asked for a role that only another search can give the object."""
        return self.overrule not in (None, self.role)


@dataclass(frozen=True)
class SearchHints:
    """What the user told the search of the lens. None left a thing to be found.

    Attributes:
        center: The lens's x and y, in arcseconds.
        theta_e: A guess at the Einstein radius, in arcseconds.
        lens_light: Whether the image holds the lens galaxy's light.
    """

    center: tuple[float, float] | None = None
    theta_e: float | None = None
    lens_light: bool | None = None


@dataclass(frozen=True)
class SearchRecord:
    """The job's `[search]` table, which records what `init` found for the grade to use.

    Attributes:
        theta_E: The Einstein radius of the chosen lens, in arcseconds.
        score: The χ² that the chosen lens gains.
        rivals: The other lenses that the search found.
        warnings: What the search left in doubt.
        objects: The objects of the field, with the main deflector first.
        hints: What the user told the search, which another search of this job is told again.
        checksums: The checksums of the parts of the job that the search wrote. By them, another
            search tells those parts from the user's own.
    """

    theta_E: float
    score: float
    rivals: tuple[Rival, ...] = ()
    warnings: tuple[str, ...] = ()
    objects: tuple[SceneObject, ...] = ()
    hints: SearchHints = SearchHints()
    checksums: tuple[str, ...] = ()
