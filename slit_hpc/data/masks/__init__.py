"""Which pixels are fitted: shapes, FITS masks, DS9 regions and pipeline flags."""
