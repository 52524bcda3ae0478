"""How tests/data/format_1/rpix2.h5 was made. Once format 1 is released, the file must stay."""

from pathlib import Path

from run_helpers import tiny_job

from slit_hpc.inference.run import sample_job

if __name__ == "__main__":
    sample_job(tiny_job(), Path(__file__).parent / "data" / "format_1", r_pix=2, steps=20)
