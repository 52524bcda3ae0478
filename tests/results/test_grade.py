"""Each sign lowers the grade, with a reason."""

from dataclasses import replace

import numpy as np
import pytest

from slit_hpc import Posterior
from slit_hpc.model.job_tables import Rival, SearchRecord
from slit_hpc.results.grading.diagnostics import diagnostic_findings, search_findings
from slit_hpc.results.grading.grade import fit_findings, grade_of, headline, several_doubts
from tests.run_helpers import SOUND, signs_with, tiny_job

FOUND = SearchRecord(0.9, 1000.0, (Rival(0.6, 400.0),))


def judged(signs=SOUND, search=FOUND, theta=(0.9, -0.1, 0.0), **changes):
    job = replace(tiny_job().with_parameters(changes), search=search)
    findings = list(diagnostic_findings(job, np.array(theta), signs))
    return grade_of(findings), [finding.kind for finding in findings]


def test_a_sound_fit_has_an_a():
    assert judged() == judged(search=None) == ("A", [])


@pytest.mark.parametrize(
    ("change", "grade", "kind"),
    [
        ({"arcs": 8}, "C", "no_lensing"),
        ({"arcs": 15}, "B", "faint"),
        ({"counter_image": 2}, "C", "no_lensing"),
        ({"counter_image": 5}, "B", "counter_image"),
        ({"multiply_imaged": 0.1}, "C", "single"),
        ({"source_size": 0.7}, "B", "large_source"),
        ({"source_size": 0.9}, "C", "large_source"),
        ({"chi2_nu": 2.0}, "B", "fit"),
        ({"chi2_nu": 9.0}, "C", "fit"),
        ({"chi2_nu": 0.3}, "B", "overstated"),
        ({"edge_brightness": 0.2}, "B", "edge"),
        ({"outlier": 9}, "B", "outlier"),
        ({"residual": 15}, "B", "lump"),
        ({"residual_share": 0.8}, "C", "structure"),
        ({"theta_E": 0.1}, "B", "unresolved"),
    ],
)
def test_signs(change, grade, kind):
    assert judged(signs_with(**change)) == (grade, [kind])


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        ({"score": 30.0, "rivals": ()}, ("C", ["no_lensing"])),
        ({"score": 50.0, "rivals": ()}, ("B", ["weak"])),
        ({"rivals": (Rival(0.6, 700.0, odds=0.25),)}, ("B", ["rival"])),
        ({"rivals": (Rival(0.6, 700.0, ruled_out=True, odds=0.001),)}, ("A", [])),
        ({"rivals": (Rival(0.6, 950.0, ruled_out=True, odds=0.001),)}, ("B", ["rival"])),
        ({"rivals": (Rival(0.6, 900.0),)}, ("B", ["rival"])),
        ({"rivals": (Rival(0.6, 900.0, ruled_out=True),)}, ("A", [])),
        ({"theta_E": 1.0}, ("B", ["drifted"])),
        ({"theta_E": 1.5}, ("C", ["drifted"])),
        ({"warnings": ("A second galaxy.",)}, ("B", ["search"])),
    ],
)
def test_the_searchs_record(change, expected):
    assert judged(search=replace(FOUND, **change)) == expected


def test_a_second_mode_is_reported_with_its_odds():
    (finding,) = search_findings(replace(FOUND, rivals=(Rival(0.6, 700.0, odds=0.25),)))
    assert "theta_E = 0.60" in finding.text and "odds of 1 to 4 " in finding.text


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"chi2_nu": 2.0, "residual": 15}, "Grade B: look first, at the residuals."),
        ({"chi2_nu": 2.0, "arcs": 15}, "Grade C: do not use."),
    ],
)
def test_b_names_one_thing_to_look_at_and_two_give_a_c(changes, expected):
    signs = signs_with(**changes)
    findings = list(diagnostic_findings(tiny_job(), np.array([0.9, -0.1, 0.0]), signs))
    assert headline([*findings, *several_doubts(findings)]) == expected


def test_an_unlikely_mass():
    assert judged(**{"mass1.gamma1": 0.2}) == ("B", ["shear"])
    assert judged(theta=(0.9, -0.55, 0.0)) == ("B", ["flat"])


@pytest.mark.slow
def test_a_prior_that_fences_the_truth_out_gives_a_c():
    job = tiny_job()
    assert headline(fit_findings(Posterior(job, 2))) == "Grade A: quote it."
    fenced = replace(job.free()["mass0.theta_E"], value=0.45, min=0.3, max=0.55)
    assert (
        grade_of(fit_findings(Posterior(job.with_parameters({"mass0.theta_E": fenced}), 2))) == "C"
    )


def test_a_noise_that_the_sky_contradicts_gives_a_b():
    job = tiny_job()
    job = job.with_observation(replace(job.observation, noise=3 * job.observation.noise))
    (found,) = diagnostic_findings(job, np.array([0.9, -0.1, 0.0]), SOUND)
    assert (found.kind, found.grade) == ("noise", "B")
