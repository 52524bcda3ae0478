"""Catalogues as people save them, and the tables and the page that come back."""

import codecs
import gzip
import json
import re
import shutil
import unicodedata
from urllib.parse import unquote

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Table

from slit_hpc.data.catalogue.lenses import read_catalogue
from slit_hpc.errors import InputError
from slit_hpc.workflows.survey.gallery import gallery
from slit_hpc.workflows.survey.record import LensFolder, Outcome, Record
from slit_hpc.workflows.survey.roster import Entry
from slit_hpc.workflows.survey.summary import Standing, summarise
from slit_hpc.workflows.survey.tables import as_csv, as_fits, table_of
from tests.browser import dom_of
from tests.survey_helpers import results

CLEAN = """name,image,psf,pixel_scale,free_slope,center,size
007,a.fits,p.fits,0.05,yes,0.1 -0.2,64
Zoë's,b.fits[SCI],,0.1,no,,
"""
EXCEL = """sep=;
;;
Name ; IMAGE;Psf;Pixel Scale;--free-slope;Center;size;
007;A.FITS;p.fits;0,05;TRUE;0,1 −0,2;64,0;

"Zoë's";.\\b.fits[SCI];;1E-01;FALSE;;#N/A;
;;;;;;;
"""


@pytest.fixture
def read(tmp_path):
    for name in "abp":
        (tmp_path / f"{name}.fits").touch()

    def lenses(content, name="lenses.csv", **flags):
        if content is not None:
            raw = content if isinstance(content, bytes) else content.encode()
            (tmp_path / name).write_bytes(raw)
        found = read_catalogue(tmp_path / name, flags)
        return [(lens.name, lens.problem or lens.rows) for lens in found]

    return lenses


def test_cells_become_the_flags_of_init(read, tmp_path):
    (first, (one,)), (second, (two,)) = read(CLEAN, gain=2.0, free_slope=True)
    assert (first, second) == ("007", "Zoë's")
    assert (one["pixel_scale"], one["center"], one["size"]) == (0.05, [0.1, -0.2], 64)
    assert two["image"] == f"{tmp_path}/b.fits[SCI]" and two["psf"] is None
    assert one["gain"] == two["gain"] == 2.0 and not two["free_slope"]


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + EXCEL.replace("\n", "\r\n").encode(),
        EXCEL.encode("utf-16"),
        CLEAN.replace("\n", "\r").encode("cp1252"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", ", "),
        "My lenses, by name and image\n\n" + CLEAN,
        "Files,,,Model,,,\n" + CLEAN.replace("size\n", "size\n,,,-,,,\n---,---,---\n"),
        CLEAN.replace("pixel_scale", "pixel").replace("size\n", "size\n,,,scale\n"),
        f"```csv\n{CLEAN}```\n",
        "".join(f"| {line.replace(',', ' | ')} |\n" for line in CLEAN.splitlines()),
        "".join(f"|{line.replace(',', '|')}|\n" for line in CLEAN.splitlines()),
        gzip.compress(CLEAN.encode()),
        unicodedata.normalize("NFD", CLEAN),
        "# From the first release\n# " + CLEAN + "# the end\n",
    ],
)
def test_a_spreadsheets_file_reads_as_a_clean_one(read, content):
    assert read(content) == read(CLEAN)


@pytest.mark.parametrize("suffix", ["fits", "fits.gz", "hdf5", "ecsv", "vot", "txt", "tbl", "rdb"])
def test_astropys_formats_read_alike(read, tmp_path, suffix):
    columns = {"NAME": ["007", "1e5"], "image": ["a.fits", "b.fits"], "gain": [0.25, np.nan]}
    kind = {"vot": "votable", "txt": "ascii.basic", "tbl": "ascii.ipac"}.get(suffix)
    options = {"path": "lenses"} if suffix == "hdf5" else {}
    Table(columns).write(tmp_path / f"t.{suffix}", format=kind, **options)
    assert read(None, f"t.{suffix}") == read("name,image,gain\n007,a.fits,0.25\n1e5,b.fits,")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("name,image\n", "no rows"),
        ("id,image\na,a.fits", "no column 'name'; its header holds id, image"),
        ("Lenses, 2026\nid,image\na,a.fits", "no column 'name'; its header holds id, image"),
        ("name,image,Image\na,a.fits,b.fits", "two columns are called 'image'"),
        ('name,image\na,a.fits\n"b,b.fits\nc,a.fits\n', "quotation mark after row 2"),
        (b"PK\x03\x04\x14\0\0\0\x08", "save it as CSV"),
        (b"SIMPLE  = no", "its header holds SIMPLE"),
        (b"SIMPLE  =                    T", "neither CSV nor"),
        (None, "cannot read"),
        ("name,image,size [arcsec]\na,a.fits,9", "the unit 'arcsec' does not suit size"),
        ("name,image,z_lens\n,,km/s\na,a.fits,9", "the unit 'km/s' does not suit z_lens"),
    ],
)
def test_a_bad_catalogue_is_refused(read, content, message):
    with pytest.raises(InputError, match=f"lenses.csv: .*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("rows", "problem"),
    [
        ("x,gone.fits", "row 3, column image: no such file: .*gone.fits"),
        ("x,,", "row 3 names no image"),
        ("x,a.fits,,-1", "row 3, column z_lens: '-1' is not a number > 0"),
        ("x,a.fits,,,perhaps", "column quasar: 'perhaps' is neither yes nor no"),
        ("x,a.fits,,0,3,yes", "row 3 has 6 cells, and the header has 5"),
        ("x,a.fits\nx,b.fits", "rows 3, 4 have one name, so each needs a band"),
        ("x,a.fits,g,0.3\nx,b.fits,r,0.4", "rows 3, 4 are one lens, but differ in z_lens"),
    ],
)
def test_a_bad_row_spoils_only_its_lens(read, rows, problem):
    (_, good), (_, bad) = read(f"name,image,band,z_lens,quasar\ngood,a.fits\n{rows}")
    assert isinstance(good, tuple) and re.search(problem, bad)


def test_rows_of_one_name_are_bands_and_an_unknown_column_is_named(read, caplog):
    rows = "x,g,a.fits,,2,n\ny,,a.fits,0.3\nx,r,b.fits,0.3"
    found = read(f"name,band,image,z_lens,z_source,noise\n{rows}")
    assert found[1][1][0]["z_lens"] is None  # as it lacks the other
    assert [(row["band"], row["z_lens"]) for row in found[0][1]] == [("g", 0.3), ("r", 0.3)]
    assert len(found) == 2 and "noise (did you mean noise_map?)" in caplog.text


@pytest.mark.parametrize("suffix", ["fits", "ecsv", "vot"])
def test_a_tables_units_are_converted(read, tmp_path, suffix):
    columns = {"name": ["a"], "image": ["a.fits"], "exposure_time": [1.5] * units.min}
    columns |= {"ra": [0.5] * units.rad, "dec": [-90] * units.arcmin}
    table = Table(columns | {"pixel_scale": np.float32([30]) * units.mas})
    table.write(tmp_path / f"t.{suffix}", format="votable" if suffix == "vot" else None)
    ((_, (row,)),) = read(None, f"t.{suffix}")
    assert (row["exposure_time"], row["pixel_scale"]) == (90, 0.03)
    assert (float(row["ra"]), float(row["dec"])) == pytest.approx((90 / np.pi, -1.5))


def test_a_skycoord_is_a_position_in_any_frame(read, tmp_path):
    centre = SkyCoord([0], [0], unit="deg", frame="galactic")
    Table({"name": ["a"], "image": ["a.fits"], "at": centre}).write(tmp_path / "t.ecsv")
    ((_, (row,)),) = read(None, "t.ecsv")
    assert (float(row["ra"]), float(row["dec"])) == pytest.approx((266.405, -28.936), abs=1e-3)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("RAJ2000;DEJ2000", "37.5;-0.5"),
        ("_RAJ2000;_DEJ2000;RAJ2000;DEJ2000", "37.5;-0.5;02 30;-00 30"),
        ("ALPHA_J2000;DELTA_J2000", "37,5;0,5-"),
        ("RA (J2000);Decl.", "02h30m00s;−00°30′00″"),
        ("RA_ICRS;DE_ICRS", "02 30 00,0;-00:30:00"),
        ("ra [hours];dec (arcmin)", "2.5;-30"),
        ('RA;Dec\n;;"""h:m:s""";"""d:m:s"""', "2:30:00;-0:30:00"),
        ("ra (deg);dec", "37:30:00;-1800 arcsec"),
    ],
)
def test_a_position_is_read_under_any_usual_name_and_unit(read, header, cells):
    ((_, (row,)),) = read(f"name;image;{header}\na;a.fits;{cells}")
    assert (row["ra"], row["dec"]) == ("37.5", "-0.5")


@pytest.mark.parametrize(
    ("beside", "key", "cell", "expected"),
    [
        ("0.05", "exposure_time", "2,400", 2400),
        ("0.05", "exposure_time", "2.400", 2.4),
        ("0,05", "exposure_time", "2.400", 2400),
        ("0,05", "exposure_time", "2,400", 2.4),
        ("", "exposure_time", "2,400", "may be 2400 or 2.4000"),
        ("", "exposure_time", "12,400.5", 12400.5),
        ("", "exposure_time", "12\xa0400,5", 12400.5),
        ("", "exposure_time", "40 min", 2400),
        ("", "exposure_time", "1,24,00", "not a number"),
        ("0.05", "z_source", "1,192", 1.192),
        ("0,05", "z_source", "1.192", 1.192),
        ("", "z_source", "0.4 1.2", "not a number"),
        ("", "size", "1,024", 1024),
        ("", "zero_point", "2.25-", -2.25),
        ("", "dec", "2.25-", "-2.25"),
        ("", "dec", "(2.25)", "not a number"),
        ("", "dec", "92", "beyond 90 degrees"),
        ("", "dec", "12:75:00", "neither degrees nor"),
    ],
)
def test_a_number_is_read_as_it_was_meant_or_refused(read, beside, key, cell, expected):
    ((_, found),) = read(f"name;image;z_lens;pixel_scale;{key}\na;a.fits;1;{beside};{cell}")
    if isinstance(found, str):
        assert f"column {key}: {cell!r}" in found and expected in found
    else:
        assert found[0][key] == expected


@pytest.mark.parametrize(
    ("rows", "unplaced"),
    [
        ("ra,dec\na,wide.fits,30,0\nb,wide.fits,,\nc,stamp.fits,,", "b"),
        ("ra,dec\na,stamp.fits,30,0\nb,stamp.fits,,", "b"),
        ("ra,dec\na,wide.fits,n/a,n/a", "a"),
        ("cutout\na,bare.fits,50 50 40\nb,bare.fits,", "b"),
        ("GLON,GLAT\na,wide.fits,157,-58", "a"),
        ("where\na,wide.fits,here\nb,wide.fits,there", "ab"),
        ("free_slope\na,wide.fits,yes\nb,wide.fits,no", ""),
        ("ra,dec\na,bare.fits,30,0\nb,bare.fits,,", ""),
        ("ra,dec,center\na,wide.fits,30,0\nb,wide.fits,,,0 0", ""),
    ],
)
def test_a_mosaics_row_with_no_position_is_not_fitted(read, tmp_path, rows, unplaced):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 30, "CRVAL2": 0}
    header = fits.Header(sky | {"CDELT1": -0.1 / 3600, "CDELT2": 0.1 / 3600})
    for name, side, cards in ("wide", 400, header), ("stamp", 100, header), ("bare", 400, None):
        fits.writeto(tmp_path / f"{name}.fits", np.ones((100, side), "f4"), cards)
    problems = {name: own for name, own in read(f"name,image,{rows}") if isinstance(own, str)}
    assert list(problems) == list(unplaced)
    assert all("has no position" in problem for problem in problems.values())


def test_a_users_own_columns_and_redshifts_go_into_the_tables(tmp_path, cli):
    lines = [
        "name,image,z_lens,Grade,object_id,offset,=note,band",
        ",,,,,km/s",
        "a,x,0.31,sure,007,-2.50,=1+1,g",
        "a,x,,sure,007,,Zoë,r",
        "b,x,,,1234567890123456789,n/a,",
    ]
    (tmp_path / "c.csv").write_text("\n".join(lines), encoding="utf-8")
    cli("survey", tmp_path / "c.csv", "--out", tmp_path / "out")
    keys = "grade", "z_lens", "input_Grade", "object_id", "offset", "'=note"
    a = results(tmp_path / "out")["a"]
    assert [a[key] for key in keys] == ["C", "0.31", "sure", "007", "-2.50", "'=1+1; Zoë"]
    table = Table.read(tmp_path / "out/catalogue.fits")
    assert list(table["object_id"]) == ["007", "1234567890123456789"]
    assert table["offset"].quantity[0] == -2.5 * units.km / units.s and table["offset"].mask[1]


def test_a_column_of_choices_takes_its_words(read):
    (_, (good,)), (_, bad) = read("name,image,axes\na,a.fits,Pixels\nb,a.fits,sky")
    assert good["axes"] == "pixels" and "'sky' is unknown; allowed: wcs, pixels" in bad


def test_a_position_labels_even_a_lens_that_is_not_fitted(tmp_path, cli):
    (tmp_path / "c.csv").write_text("name,image,RA,Dec\na,x,10:00:24,-00:30:00\nb,x,150.5,2")
    cli("survey", tmp_path / "c.csv", "--out", tmp_path / "out")
    a, b = results(tmp_path / "out").values()
    places = [float(row[key]) for row in (a, b) for key in ("ra", "dec")]
    assert places == pytest.approx([150.1, -0.5, 150.5, 2]) and a["grade"] == "C"
    assert "2 of 2 lenses are done: 0 A, 0 B, 2 C" in cli("status", tmp_path / "out").stdout


def test_a_users_files_are_never_replaced(tmp_path, cli):
    (tmp_path / "catalogue.csv").write_text(CLEAN)
    shutil.copy(tmp_path / "catalogue.csv", tmp_path / "other.csv")
    for name, message in ("catalogue", "would replace"), ("other", "already exists"):
        done = cli("survey", tmp_path / f"{name}.csv", "--out", tmp_path, status=2)
        assert message in done.stderr and (tmp_path / "catalogue.csv").read_text() == CLEAN


NAMES = [
    "=1+1",
    "../../up",
    "</script><img src=x onerror=document.title='run'>",
    "Zoë",
    "a/b",
    "a_b",
]


def with_odd_names():
    outcomes = (
        Outcome("AB"[i % 2], ["θ is off."], "laplace", {"mass0.einstein_mass": (5.0 - i, 0.1)})
        for i in range(len(NAMES))
    )
    records = (Record("", "", [], [], outcome=outcome) for outcome in outcomes)
    return [*map(Standing, map(Entry, NAMES), records), Standing(Entry("later"), None)]


def test_names_stay_text_in_paths_and_tables(tmp_path):
    folders = {LensFolder(tmp_path, name).path.resolve() for name in [*NAMES, "..", "x" * 999]}
    assert len(folders) == 8 and {path.parent for path in folders} == {tmp_path / "lenses"}
    written = table_of(with_odd_names())
    (tmp_path / "catalogue.csv").write_bytes(as_csv(written))
    assert list(results(tmp_path)) == ["'=1+1", *NAMES[1:], "later"]
    (tmp_path / "t.fits").write_bytes(as_fits(written))
    table = Table.read(tmp_path / "t.fits", unit_parse_strict="raise")
    assert list(table["name"][:4]) == [*NAMES[:3], r"Zo\xeb"]
    mass = table["mass0.einstein_mass"]
    assert mass.quantity[0].to_value(units.Msun) == pytest.approx(5e11) and mass.mask[-1]
    assert table["mass0.theta_E_sd"].unit == units.arcsec and table["reason"][0] == "theta is off."


def test_a_groups_row_and_card_say_which_radius_to_quote(tmp_path):
    values = {"lens.effective_theta_E": (2.5, 0.1), "mass0.theta_E": (1.25, 0.1)}
    outcome = Outcome("A", [], "laplace", values, {"deflectors": 3})
    lenses = [Standing(Entry("group"), Record("", "", [], [], outcome=outcome))]
    table = table_of(lenses)
    assert "3 deflectors: quote lens.effective_theta_E" in table.rows[0]["notes"]
    (tmp_path / "index.html").write_bytes(gallery(table, summarise(lenses, "A")))
    page = dom_of(tmp_path / "index.html")
    assert "lens.effective_theta_E = 2.50 ± 0.10 arcsec (quote this)" in page
    assert "mass0.theta_E = 1.25 ± 0.10 arcsec (the main galaxy's share)" in page


def test_the_gallery_sorts_and_filters_in_a_browser(tmp_path):
    page = gallery(table_of(with_odd_names()), summarise(with_odd_names(), "A"))
    probe = """<script>
    const seen = [], mass = "mass0.einstein_mass";
    for (const change of [
      () => 0, () => choice.order.value = mass, () => choice.B.click(),
      () => { choice.quantity.value = mass; choice.low.value = 2 }, () => choice.falling.click(),
    ]) {
      change();
      form.dispatchEvent(new Event("input"));
      seen.push([...document.querySelectorAll("h2 :first-child")].map(e => e.textContent));
    }
    seen.push(document.querySelector("article a").getAttribute("href"), document.title);
    document.body.textContent = encodeURIComponent(JSON.stringify(seen));
    </script>"""
    (tmp_path / "index.html").write_bytes(page + probe.encode())
    *orders, link, title = json.loads(
        unquote(re.search("<body>(.*)</body>", dom_of(tmp_path / "index.html"), re.DOTALL)[1])
    )
    indices = [[[*NAMES, "later"].index(name) for name in order] for order in orders]
    assert indices == [[0, 2, 4, 1, 3, 5, 6], [5, 4, 3, 2, 1, 0, 6], [4, 2, 0, 6], [2, 0], [0, 2]]
    assert link == f"{LensFolder(tmp_path, NAMES[0]).relative}/fit.jpg" and title == "Lens survey"
