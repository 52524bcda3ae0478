"""The coverage of the error bars, measured by fitting many mocks."""
