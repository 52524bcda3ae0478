"""Jobs from lenstronomy's keyword arguments. lenstronomy itself is never imported."""
